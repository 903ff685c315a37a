package registry

import (
	"context"
	"math"
	"slices"
)

// A claim that the replica lacks may be lost with the machine, and its place in the log given to another.
// So nobody is told of it, or shown it, until it is there.

// Replica is where a claim must be before anyone is told of it. Its errors reach API callers as they are.
type Replica interface {
	// Ready fails while it is known to be down; nothing is stored then.
	Ready(ctx context.Context) error
	// Await returns once all that has committed is there.
	Await(ctx context.Context) error
	// Holds returns the last sequence number that may be shown.
	Holds(ctx context.Context) (int64, error)
}

// AcknowledgeAfter sets, replaces or (with nil) removes the replica, safely beside running requests.
func (l *Ledger) AcknowledgeAfter(r Replica) {
	if r == nil {
		l.replica.Store(nil)
		return
	}
	l.replica.Store(&r)
}

func (l *Ledger) replicaReady(ctx context.Context) error {
	if r := l.replica.Load(); r != nil {
		return (*r).Ready(ctx)
	}
	return nil
}

// awaitReplica returns once outcomes may be told.
func (l *Ledger) awaitReplica(ctx context.Context, outcomes []Outcome) error {
	r := l.replica.Load()
	if r == nil || !slices.ContainsFunc(outcomes, func(o Outcome) bool { return o.Record != nil }) {
		return nil
	}
	return (*r).Await(ctx)
}

// allShown is the last sequence number that may be shown where there is no replica to wait for.
const allShown = math.MaxInt64

// lastShown returns the last sequence number that may be shown. The ledger need not have reached it.
func (l *Ledger) lastShown(ctx context.Context) (int64, error) {
	if r := l.replica.Load(); r != nil {
		return (*r).Holds(ctx)
	}
	return allShown, nil
}

// shownSize is the size of the log as others may know it.
func (l *Ledger) shownSize(ctx context.Context) (int64, error) {
	last, err := l.lastShown(ctx)
	if err != nil {
		return 0, err
	}
	size, err := l.Size(ctx)
	return min(size, last), err
}

// lookUpShown is [Ledger.lookUp] with nil for a claim that may not be shown yet.
func (l *Ledger) lookUpShown(ctx context.Context, ids ...string) ([]*Record, error) {
	last, err := l.lastShown(ctx)
	if err != nil {
		return nil, err
	}
	records, err := l.lookUp(ctx, ids...)
	for i, record := range records {
		if record != nil && record.Seq > last {
			records[i] = nil
		}
	}
	return records, err
}

// narrowToShown keeps a query from matching a claim that may not be shown yet.
func (l *Ledger) narrowToShown(ctx context.Context, q Query) (Query, error) {
	last, err := l.lastShown(ctx)
	if last != allShown {
		q.last = min(q.last, last)
		q.lastShown = last
		q.hidesSome = true
	}
	return q, err
}
