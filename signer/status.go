package signer

import (
	"cmp"
	"context"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// ForwardStatus is how far forwarding to one registry has come.
type ForwardStatus struct {
	Registry string `json:"registry"`
	// Backlog counts the claims that the cursor has yet to pass.
	Backlog int64 `json:"backlog"`
	// Oldest is when the first claim that is yet to be delivered arrived here.
	Oldest   *time.Time `json:"oldest"`
	Retrying int64      `json:"retrying"`
	Refused  int64      `json:"refused"`
	// Examples are the first few claims that are set aside.
	Examples []Refusal `json:"examples"`
	Failure  string    `json:"failure"`
}

// NeedsAttention reports whether someone should look at it.
func (s ForwardStatus) NeedsAttention() bool {
	overdue := s.Oldest != nil && time.Since(*s.Oldest) > time.Hour
	return s.Failure != "" || s.Refused > 0 || overdue
}

// Status reads the cursor and the claims that are set aside.
func (f *Forwarder) Status(ctx context.Context) (s ForwardStatus, err error) {
	s.Registry = f.Settings.URL
	at, err := f.loadCursor(ctx)
	if err != nil {
		return s, err
	}
	s.Failure = at.failure

	const query = `SELECT COUNT(*), COUNT(NULLIF(retry_at, 0)), COALESCE(MIN(CASE WHEN retry_at > 0 THEN seq END), 0)
		FROM refusals WHERE url = ?`
	var setAside, firstRetrying int64
	if _, err := database.Row(ctx, f.DB, query, s.Registry)(&setAside, &s.Retrying, &firstRetrying); err != nil {
		return s, err
	}
	s.Refused = setAside - s.Retrying

	size, err := f.Ledger.Size(ctx)
	if err != nil {
		return s, err
	}
	s.Backlog = size - at.sent

	firstUndelivered := cmp.Or(firstRetrying, at.sent+1)
	oldest, err := f.Ledger.At(ctx, []int64{firstUndelivered})
	if err != nil {
		return s, err
	}
	if len(oldest) > 0 {
		s.Oldest = &oldest[0].IngestedAt
	}

	s.Examples, err = f.Refusals(ctx, 3)
	return s, err
}
