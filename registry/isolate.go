package registry

import (
	"context"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// commitGroup adds to a group what arrives while it waits for the write lock, and returns it with an error, or nil,
// for each submission. They share one transaction, unless the database refuses one of its values: then only the
// entries at fault must fail.
func (l *Ledger) commitGroup(ctx context.Context, group []*submission) ([]*submission, []error) {
	gather := func() []*submission {
		group = l.queue.topUp(group)
		return group
	}
	err := l.indexed(ctx, func() error { return l.commit(ctx, gather) })
	failures := make([]error, len(group))
	for i, s := range group {
		failures[i] = err
		if database.IsBadValue(err) {
			failures[i] = l.commitInHalves(ctx, s.entries, s.outcomes)
		}
	}
	return group, failures
}

// commitInHalves keeps the entries' order. One that fails alone gets the database's error as its
// outcome: that is a fault of ours, and no verdict on which a sender may give up.
func (l *Ledger) commitInHalves(ctx context.Context, entries []Entry, outcomes []Outcome) error {
	err := l.commit(ctx, func() []*submission { return []*submission{{entries: entries, outcomes: outcomes}} })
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
