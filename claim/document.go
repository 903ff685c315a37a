package claim

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/mir-keyd/mir-keyd/internal/text/typo"
)

// Limits of a key document.
const (
	MaxDocumentSize = 1 << 20
	MaxDocumentKeys = 2000
)

// DocumentPath is where a domain serves its key document.
const DocumentPath = "/.well-known/mir.json"

// Document is the content of a mir.json file.
type Document struct {
	Keys []Key
	// Skipped says why each unusable entry is not among Keys.
	Skipped []string
	// Warnings are about entries that break the format, but are usable.
	Warnings []string
}

type documentEntry struct {
	Pub         string  `json:"pub"`
	Fingerprint string  `json:"fingerprint"`
	Alg         string  `json:"alg"`
	Created     string  `json:"created"`
	Expires     *string `json:"expires"`
}

// ParseDocument reads a mir.json. It fails only when data is no key document at
// all; one bad entry does not hide the others.
func ParseDocument(data []byte) (Document, error) {
	if len(data) > MaxDocumentSize {
		return Document{}, fmt.Errorf("the key document is over the limit of %d bytes", MaxDocumentSize)
	}
	var raw struct {
		Keys *[]jsontext.Value `json:"keys"`
	}
	data = bytes.TrimPrefix(data, []byte("\uFEFF"))
	if err := json.Unmarshal(data, &raw); err != nil || raw.Keys == nil {
		return Document{}, explainDocument(data)
	}
	if len(*raw.Keys) > MaxDocumentKeys {
		return Document{}, fmt.Errorf("the key document is over the limit of %d keys", MaxDocumentKeys)
	}

	var doc Document
	position := map[PublicKey]int{}
	for i, entry := range *raw.Keys {
		key, err := parseEntry(entry)
		if err != nil {
			if len(doc.Skipped) < maxExplained {
				err = explainEntry(data, entry, err)
			}
			doc.Skipped = append(doc.Skipped, fmt.Sprintf("entry %d: %v", i+1, err))
			continue
		}
		if key.Created.IsZero() {
			warning := fmt.Sprintf("entry %d: created is missing, or not like 2026-02-16T15:30:00Z", i+1)
			doc.Warnings = append(doc.Warnings, warning)
		}
		at, listed := position[key.Public]
		if !listed {
			position[key.Public] = len(doc.Keys)
			doc.Keys = append(doc.Keys, key)
			continue
		}
		// A key listed twice keeps its earliest expiry, so order cannot undo one.
		first := &doc.Keys[at]
		if !key.Expires.IsZero() && (first.Expires.IsZero() || key.Expires.Before(first.Expires)) {
			first.Expires = key.Expires
		}
	}
	return doc, nil
}

// explainDocument names the character at fault in what was meant as a key document, and the form in anything else,
// such as a web page.
func explainDocument(data []byte) error {
	const form = `not a key document: expected JSON of the form {"keys": [...]}`
	start := bytes.TrimSpace(data)
	meant := bytes.HasPrefix(start, []byte("{")) || bytes.Contains(start, []byte("keys")) && start[0] != '<'
	if !meant {
		return errors.New(form)
	}
	if fault := typo.InJSON(data); fault != nil {
		return fmt.Errorf("the key document is not valid JSON: %w", fault)
	}
	firstName, _, _ := bytes.Cut(data, []byte(":"))
	if fault := typo.Find(data, 0, len(firstName)); fault != nil {
		return fmt.Errorf("%s; %w", form, fault)
	}
	return errors.New(form)
}

// maxExplained bounds the searching that a stranger's document can cause.
const maxExplained = 10

// explainEntry adds to err any character of the entry that its author cannot see.
func explainEntry(data, entry []byte, err error) error {
	start := max(bytes.Index(data, entry), 0)
	if fault := typo.Find(data, start, start+len(entry)); fault != nil {
		return fmt.Errorf("%w; %w", err, fault)
	}
	return err
}

func parseEntry(raw jsontext.Value) (key Key, err error) {
	var entry documentEntry
	if err := json.Unmarshal(raw, &entry); err != nil {
		return key, errors.New("not an object of strings")
	}
	if entry.Alg != "Ed25519" {
		return key, errors.New(`alg is not "Ed25519"`)
	}
	key.Public, err = ParsePublicKey(entry.Pub)
	if err != nil {
		return key, err
	}
	if want := key.Public.Fingerprint(); !strings.EqualFold(entry.Fingerprint, want) {
		return key, fmt.Errorf("fingerprint does not match pub; it should be %s", want)
	}

	// No verdict rests on created, so a bad one must not cost the domain its key.
	key.Created, _ = parseDocumentTime(entry.Created)
	if entry.Expires != nil {
		key.Expires, err = parseDocumentTime(*entry.Expires)
		if err != nil {
			return key, fmt.Errorf("expires %w", err)
		}
		if key.Expires.IsZero() { // the year 1 must not read as "never"
			key.Expires = key.Expires.Add(time.Nanosecond)
		}
	}
	return key, nil
}

// parseDocumentTime takes a space for the T, since documents are often written by hand.
func parseDocumentTime(s string) (time.Time, error) {
	t, err := ParseTime(strings.Replace(s, " ", "T", 1))
	if err == nil && (t.Year() < 0 || t.Year() > 9999) { // an offset can push it past what can be written back
		return time.Time{}, errTimeRange
	}
	return t, err
}

// JSON returns the document as a mir.json file, one key to a line.
func (d Document) JSON() []byte {
	out := []byte(`{"keys": [`)
	for i, key := range d.Keys {
		if i > 0 {
			out = append(out, ',')
		}
		expires := "null"
		if !key.Expires.IsZero() {
			expires = `"` + key.Expires.UTC().Format(time.RFC3339Nano) + `"`
		}
		out = fmt.Appendf(out,
			"\n"+`  {"pub": "%s", "fingerprint": "%s", "alg": "Ed25519", "created": "%s", "expires": %s}`,
			key.Public, key.Public.Fingerprint(), key.Created.UTC().Format(time.RFC3339Nano), expires)
	}
	return append(out, "\n]}\n"...)
}
