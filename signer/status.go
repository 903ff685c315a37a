package signer

import (
	"cmp"
	"context"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/aside"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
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
	// RestoredAt is when the registry was last found to have lost claims, if it ever was.
	RestoredAt *time.Time `json:"restoredAt,omitzero"`
	// Resending says how that showed, until the cursor is back where it was.
	Resending string `json:"resending,omitzero"`
}

// NeedsAttention reports whether someone should look at it.
func (s ForwardStatus) NeedsAttention() bool {
	overdue := s.Oldest != nil && time.Since(*s.Oldest) > aside.Overdue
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

	seen, err := f.loadTarget(ctx, f.DB)
	if err != nil {
		return s, err
	}
	s.RestoredAt = httpapi.OrNull(seen.RestoredAt)
	if at.sent < seen.LostUpTo {
		s.Resending = seen.Loss
	}

	s.Retrying, s.Refused, err = f.setAside().Count(ctx, f.DB)
	if err != nil {
		return s, err
	}
	const query = "SELECT COALESCE(MIN(seq), 0) FROM refusals WHERE url = ? AND retry_at > 0"
	firstRetrying, err := database.Value[int64](ctx, f.DB, query, s.Registry)
	if err != nil {
		return s, err
	}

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
