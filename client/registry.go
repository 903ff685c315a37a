package client

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

// Record is a claim as a registry holds it.
type Record struct {
	ClaimID string `json:"claimId"`
	// IngestedAt stays text, because the log covers its exact spelling.
	IngestedAt string `json:"ingestedAt"`
	SigHash    string `json:"sigHash"`
	Domain     string `json:"domain"`
	// Claim is the signed claim, byte for byte.
	Claim json.RawMessage `json:"claim"`
	// Warnings are set only by [Client.Sign], [Client.SignBatch] and [Client.Retract].
	Warnings []Warning `json:"warnings,omitempty"`
}

// Submit gives a signed claim to a registry. A claim that it has already is no error.
func (c *Client) Submit(ctx context.Context, signed []byte) (Record, error) {
	record, err := call[Record](ctx, c, "/v1/claims", append([]byte{}, signed...))
	if err == nil && record.ClaimID == "" {
		err = fmt.Errorf("%w: it has no claimId", errNotTheAPI)
	}
	return record, err
}

// SubmitBatch submits up to 1,000 claims, of 8 MiB in all. Results are in their order.
func (c *Client) SubmitBatch(ctx context.Context, claims [][]byte) ([]Result[Record], error) {
	return callBatch[Record](ctx, c, "/v1/claims/ingest", "claims", claims)
}

// Get returns a record. An unknown ID is an [*Error] with status 404, an erased claim 410.
func (c *Client) Get(ctx context.Context, claimID string) (Record, error) {
	return call[Record](ctx, c, "/v1/claims/"+url.PathEscape(claimID), nil)
}

// GetBatch returns the records of any number of IDs, in their order.
func (c *Client) GetBatch(ctx context.Context, claimIDs []string) ([]Result[Record], error) {
	return callForIDs[Record](ctx, c, "/v1/claims/batch", claimIDs)
}

func callForIDs[T any](ctx context.Context, c *Client, path string, claimIDs []string) (all []Result[T], err error) {
	const maxIDs = 100
	for chunk := range slices.Chunk(claimIDs, maxIDs) {
		items := make([][]byte, len(chunk))
		for i, id := range chunk {
			items[i], err = encode(id)
			if err != nil {
				return nil, err
			}
		}
		results, err := callBatch[T](ctx, c, path, "claimIds", items)
		if err != nil {
			return nil, err
		}
		all = append(all, results...)
	}
	return all, nil
}

// Order is how a listing is sorted.
type Order string

// The orders. Only ByArrival misses nothing while claims are being added.
const (
	NewestFirst Order = "timestamp:desc"
	OldestFirst Order = "timestamp:asc"
	ByArrival   Order = "ingested:asc"
)

// Query selects claims. It needs a subject, a domain or a type.
type Query struct {
	Subject, Domain, Type string
	// After and Before are exclusive.
	After, Before time.Time
	// Since is an inclusive After.
	Since time.Time
	// Key is a fingerprint, and needs Domain.
	Key string
	// Order defaults to NewestFirst.
	Order Order
	// PageSize defaults to 200, the most that a registry gives.
	PageSize int
	// Cursor continues from an earlier page.
	Cursor string
}

func (q Query) filter() url.Values {
	params := url.Values{}
	domain := cmp.Or(typed.Name(q.Domain), q.Domain) // a blank must not widen the query
	for name, value := range map[string]string{"subject": q.Subject, "domain": domain, "type": q.Type} {
		if value != "" {
			params.Set(name, value)
		}
	}
	return params
}

func (q Query) params() url.Values {
	params := q.filter()
	params.Set("limit", strconv.Itoa(cmp.Or(q.PageSize, fullPage)))
	if q.Key != "" {
		params.Set("key", q.Key)
	}
	if q.Since.After(q.After) {
		q.After = q.Since.Add(-time.Nanosecond) // which older registries understand too
	}
	for name, bound := range map[string]time.Time{"after": q.After, "before": q.Before} {
		if !bound.IsZero() {
			params.Set(name, bound.UTC().Format(time.RFC3339Nano))
		}
	}
	if q.Order != "" {
		params.Set("order", string(q.Order))
	}
	if q.Cursor != "" {
		params.Set("cursor", q.Cursor)
	}
	return params
}

// Page is a part of a listing.
type Page struct {
	Records    []Record `json:"data"`
	Pagination struct {
		// Cursor continues the listing. In order of arrival it also follows the
		// last page, and then gives what has arrived since.
		Cursor  string `json:"cursor"`
		HasMore bool   `json:"hasMore"`
		Total   int    `json:"total"`
		// TotalCapped means that there are more than Total.
		TotalCapped bool `json:"totalCapped"`
	} `json:"pagination"`
}

// Page returns one page. A record that is malformed keeps its place, with as much as could be read of it.
func (c *Client) Page(ctx context.Context, q Query) (Page, error) {
	page, err := c.readPage(ctx, q)
	next := page.Pagination
	stuck := next.Cursor == "" || next.Cursor == q.Cursor || len(page.Records) == 0
	switch {
	case err != nil:
	case page.Records == nil:
		err = fmt.Errorf("%w: it has no data", errNotTheAPI)
	case next.HasMore && stuck:
		err = errors.New("the registry's pages do not advance")
	}
	return page, err
}

// Claims returns the records of every page. After an error it yields nothing more.
func (c *Client) Claims(ctx context.Context, q Query) iter.Seq2[Record, error] {
	return func(yield func(Record, error) bool) {
		q := q // each iteration over the sequence starts afresh
		for {
			page, err := c.Page(ctx, q)
			if err != nil {
				yield(Record{}, err)
				return
			}
			for _, record := range page.Records {
				if !yield(record, nil) {
					return
				}
			}
			if !page.Pagination.HasMore {
				return
			}
			q.Cursor = page.Pagination.Cursor
		}
	}
}

// Standing is a registry's word on a claim and its key.
type Standing struct {
	// Standing is "published", "expired", "withdrawn" or "unknown".
	Standing string     `json:"standing"`
	EndedAt  *time.Time `json:"endedAt"`
	// IngestedBefore is whether the claim arrived before the key ended, or nil if
	// it has not. False is the mark of a claim backdated with a stolen key.
	IngestedBefore *bool  `json:"ingestedBefore"`
	Certain        bool   `json:"certain"`
	Message        string `json:"message"`
	// Retracted is nil unless the domain has taken the claim back.
	Retracted *Retracted `json:"retracted"`
	// SupersededBy is the ID of a copy under another key that stands in for the claim, or nil.
	SupersededBy *string `json:"supersededBy"`
}

// Retracted is the retraction of a claim.
type Retracted struct {
	// ClaimID is the retraction's own.
	ClaimID string `json:"claimId"`
	Reason  string `json:"reason"`
	// At is the retraction's timestamp.
	At time.Time `json:"at"`
}

// Standings returns the standing of any number of claims, in their order.
func (c *Client) Standings(ctx context.Context, claimIDs []string) ([]Result[Standing], error) {
	return callForIDs[Standing](ctx, c, "/v1/claims/status", claimIDs)
}

// KeyHistory is what a registry remembers of a domain's keys.
type KeyHistory struct {
	Keys []SeenKey `json:"keys"`
	// CheckedAt is when the domain last answered the registry.
	CheckedAt time.Time `json:"checkedAt"`
	// AllKeysChanged is a sign of a new owner: every key once changed at the same time.
	AllKeysChanged bool `json:"allKeysChanged"`
}

// SeenKey is one key of a [KeyHistory].
type SeenKey struct {
	Public claim.PublicKey `json:"pub"`
	// Standing is "published", "expired" or "withdrawn".
	Standing  string    `json:"standing"`
	Created   time.Time `json:"created"`
	Expires   time.Time `json:"expires"`
	FirstSeen time.Time `json:"firstSeen"`
	LastSeen  time.Time `json:"lastSeen"`
	// WithdrawnAt is when the registry first found the key gone, or zero.
	WithdrawnAt time.Time `json:"withdrawnAt,omitzero"`
}

// KeyHistory returns the keys that the registry says a domain has had.
func (c *Client) KeyHistory(ctx context.Context, domain string) (KeyHistory, error) {
	return call[KeyHistory](ctx, c, "/v1/domains/"+url.PathEscape(typed.Name(domain)), nil)
}
