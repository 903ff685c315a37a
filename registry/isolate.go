package registry

import (
	"context"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// commitGroup returns an error, or nil, for each submission. They share one transaction, unless the
// database refuses one of its values: then only the entries at fault must fail.
func (l *Ledger) commitGroup(ctx context.Context, group []*submission) []error {
	err := l.indexed(ctx, func() error { return l.commit(ctx, group) })
	failures := make([]error, len(group))
	for i, s := range group {
		failures[i] = err
		if database.IsBadValue(err) {
			failures[i] = l.commitInHalves(ctx, s.entries, s.outcomes)
		}
	}
	return failures
}

// commitInHalves keeps the entries' order. One that fails alone gets the database's error as its
// outcome: that is a fault of ours, and no verdict on which a sender may give up.
func (l *Ledger) commitInHalves(ctx context.Context, entries []Entry, outcomes []Outcome) error {
	err := l.commit(ctx, []*submission{{entries: entries, outcomes: outcomes}})
	if !database.IsBadValue(err) {
		return err
	}
	if len(entries) == 1 {
		outcomes[0] = Outcome{Err: err}
		return nil
	}
	half := len(entries) / 2
	if err := l.commitInHalves(ctx, entries[:half], outcomes[:half]); err != nil {
		return err
	}
	return l.commitInHalves(ctx, entries[half:], outcomes[half:])
}
