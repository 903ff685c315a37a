package client

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"net/url"
	"time"
)

// Event is something that happened to a user.
type Event struct {
	// Type is such as "transaction.completed".
	Type string `json:"type"`
	// UserID is the app's own ID for the user. Set it or Subject.
	UserID  string `json:"userId,omitempty"`
	Subject string `json:"subject,omitempty"`
	// Domain may be empty where the daemon or the token has only one.
	Domain string `json:"domain,omitempty"`
	// Time is when it happened. Zero means now.
	Time time.Time `json:"timestamp,omitzero"`
	// Metadata is a JSON object, or nil.
	Metadata json.RawMessage `json:"metadata,omitempty"`
	// IdempotencyKey makes every request with it, for a day or more, one claim.
	// If it is empty, a random one covers the client's own retries.
	IdempotencyKey string `json:"idempotencyKey"`
}

func (e Event) encode() ([]byte, error) {
	e.IdempotencyKey = cmp.Or(e.IdempotencyKey, rand.Text())
	return encode(e)
}

// Warning is a doubt about an event that was signed all the same, such as a user
// called "undefined". A claim is for good, so log it and mend its cause.
type Warning struct {
	// Code is such as "PLACEHOLDER_ID".
	Code string `json:"code"`
	// Member is the part of the event, such as "userId" or "metadata.phone".
	Member  string `json:"member"`
	Message string `json:"message"`
}

// signedRecord is the one kind of answer whose warnings are read.
type signedRecord struct {
	Record
	Doubts signerWarnings `json:"warnings"`
}

type signerWarnings []Warning

func (r signedRecord) withWarnings() Record {
	r.Warnings = r.Doubts
	return r.Record
}

// Sign returns the event's claim once the daemon has stored it durably.
// Look at the record's Warnings too.
func (c *Client) Sign(ctx context.Context, event Event) (Record, error) {
	body, err := event.encode()
	if err != nil {
		return Record{}, err
	}
	answer, err := call[signedRecord](ctx, c, "/v1/sign", body)
	return answer.withWarnings(), err
}

// SignBatch signs up to 1,000 events. Results are in the events' order.
func (c *Client) SignBatch(ctx context.Context, events []Event) (_ []Result[Record], err error) {
	items := make([][]byte, len(events))
	for i, event := range events {
		items[i], err = event.encode()
		if err != nil {
			return nil, err
		}
	}
	answers, err := callBatch[signedRecord](ctx, c, "/v1/sign/batch", "requests", items)
	var results []Result[Record]
	for _, answer := range answers {
		results = append(results, Result[Record]{Value: answer.Value.withWarnings(), Err: answer.Err})
	}
	return results, err
}

// Retract takes back a claim, and returns the retraction, which is public with its reason.
// A claim that is retracted already is no error. The token must have been made with --retract.
func (c *Client) Retract(ctx context.Context, claimID, reason string) (Record, error) {
	body, err := encode(map[string]string{"reason": reason})
	if err != nil {
		return Record{}, err
	}
	answer, err := call[signedRecord](ctx, c, "/v1/claims/"+url.PathEscape(claimID)+"/retract", body)
	return answer.withWarnings(), err
}

// Subject returns a user's subject. domain may be empty where there is only one.
func (c *Client) Subject(ctx context.Context, domain, userID string) (string, error) {
	body, err := encode(map[string]string{"domain": domain, "userId": userID})
	if err != nil {
		return "", err
	}
	answer, err := call[map[string]string](ctx, c, "/v1/subject", body)
	return answer["subject"], err
}
