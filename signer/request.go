package signer

import (
	"bytes"
	"errors"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mir-keyd/mir-keyd/internal/httpapi"
)

// Request is an event to sign, as an app sends it.
type Request struct {
	Type            string
	UserID, Subject string
	Domain          string
	Timestamp       string
	Metadata        []byte
	IdempotencyKey  string
	// EmptyTimestamp tells a Timestamp that was given as "", which is doubtful, from one that was left out.
	EmptyTimestamp bool
}

var requestMembers = []string{"userId", "domain", "type", "subject", "timestamp", "metadata", "idempotencyKey"}

// ParseRequest reads the JSON of one event.
func ParseRequest(text []byte) (Request, error) { return parseMembers(text, requestMembers) }

// parseSubjectRequest reads {userId, domain}.
func parseSubjectRequest(text []byte) (Request, error) { return parseMembers(text, requestMembers[:2]) }

func parseMembers(text []byte, names []string) (r Request, err error) {
	if len(text) > httpapi.MaxBody {
		return r, httpapi.TooLarge("the request is over the limit of %d KiB; send less metadata", httpapi.MaxBody>>10)
	}
	values, err := httpapi.Members(text, names...)
	for i, value := range values {
		switch name := names[i]; name {
		case "userId":
			r.UserID, err = parseUserID(value)
		case "metadata":
			r.Metadata = value
		case "domain":
			r.Domain, err = httpapi.String(name, value)
		case "type":
			r.Type, err = httpapi.String(name, value)
		case "subject":
			r.Subject, err = httpapi.String(name, value)
		case "timestamp":
			r.Timestamp, err = timestampText(value)
			r.EmptyTimestamp = value != nil && r.Timestamp == ""
		default:
			r.IdempotencyKey, err = httpapi.String(name, value)
		}
		if err != nil {
			break
		}
	}
	return r, err
}

// errEpoch continues a sentence that starts with the member's name.
var errEpoch = errors.New(`is a number, as epoch (Unix) time is, whose unit could only be guessed; ` +
	`send a string such as "2026-02-16T15:30:00Z", as JavaScript's new Date(seconds * 1000).toISOString() gives`)

// isEpoch passes over 20260216 and the like, which are more likely dates without their dashes.
func isEpoch(text string) bool {
	whole, fraction, _ := strings.Cut(strings.TrimPrefix(strings.TrimSpace(text), "-"), ".")
	isDate := len(whole) == len("2026") || len(whole) == len("20260216") || len(whole) == len("20260216153000")
	return whole != "" && !isDate && strings.Trim(whole+fraction, "0123456789") == ""
}

func timestampText(value jsontext.Value) (string, error) {
	if value.Kind() == '0' {
		return "", httpapi.Invalid("timestamp", "timestamp %v", errEpoch)
	}
	text, err := httpapi.String("timestamp", value)
	if err != nil {
		return "", httpapi.Invalid("timestamp",
			`timestamp must be a string such as "2026-02-16T15:30:00Z"; leave it out for now`)
	}
	return text, nil
}

// parseUserID keeps an integer's digits, so that 42 and "42" are one user.
func parseUserID(value jsontext.Value) (string, error) {
	if value.Kind() == '0' && !bytes.ContainsAny(value, ".eE") {
		return string(value), nil
	}
	if value != nil && value.Kind() != '"' {
		return "", httpapi.Invalid("userId", "userId must be a string or an integer")
	}
	return httpapi.String("userId", value)
}
