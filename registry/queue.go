package registry

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/trail"
)

// Condition must hold inside the transaction that stores a claim. Entries that
// share one, by pointer, share its check.
type Condition interface {
	Holds(ctx context.Context, q database.Querier) (bool, error)
}

// The outcomes of an entry whose condition does not hold.
var (
	ErrCallerRevoked = errors.New("the caller may no longer sign")
	ErrKeyReplaced   = errors.New("the key may no longer sign")
)

// Entry is a verified claim to be stored.
type Entry struct {
	Claim *claim.Claim
	// Text is the claim as received.
	Text []byte

	// Caller and Key are set by the signer. A replay needs only Caller to hold.
	Caller, Key Condition
	Idempotency *Idempotency
	// MustBeNew keeps the idempotency key free if the claim is known, since the
	// signer will then try again with another timestamp.
	MustBeNew bool
	// Asker is set by the signer too. Without one, the claim counts as ingested.
	Asker trail.Asker
	// UnlessRetractedAfter is, for a retraction, a size of the ledger at which its claim was seen to need one.
	UnlessRetractedAfter int64

	row claimRow
	// retracts is nil unless the claim is a retraction.
	retracts *target
	// quota is how many claims a day the domain may store, or 0 for any number.
	quota int64
	// dnsOnly is set for a domain of our own that has no mir.json.
	dnsOnly bool
}

// Idempotency identifies a request across retries.
type Idempotency struct{ Key, Request [32]byte }

// Outcome is what became of an entry.
type Outcome struct {
	Record *Record
	Fate   Fate
	Err    error
}

// Fate says why an outcome has the record that it has.
type Fate int

// The fates of an entry.
const (
	Stored   Fate = iota + 1
	Known         // the same claim was there already
	Replayed      // the idempotency key had a claim already
)

// Result returns the outcome as an API answer.
func (o Outcome) Result() httpapi.Result {
	if o.Fate == Stored {
		return httpapi.Result{Status: http.StatusCreated, Value: o.Record}
	}
	return httpapi.Result{Status: http.StatusOK, Value: o.Record, Err: o.Err}
}

const (
	maxGroup = 2048
	// Claims from outside may fill only half of the queue, so they cannot shut out signing.
	maxQueued     = 16384
	commitTimeout = 40 * time.Second
)

// submission is one caller's entries, waiting for a commit.
type submission struct {
	entries  []Entry
	outcomes []Outcome
	done     chan error
}

// newSubmission does what can be done in the caller's goroutine, since the writer is one for all.
func newSubmission(entries []Entry) *submission {
	entries = slices.Clone(entries) // the caller may give up waiting, and use its own again
	for i := range entries {
		e := &entries[i]
		e.retracts = retractedBy(e.Claim)
		e.row = undatedRow(e.Claim, newRecord(e.Claim, e.Text, time.Time{}), e.retracts)
	}
	return &submission{entries: entries, outcomes: make([]Outcome, len(entries)), done: make(chan error, 1)}
}

type queue struct {
	mu      sync.Mutex
	waiting []*submission
	// entries counts those in waiting.
	entries int
	// draining is set while the one goroutine that commits is running.
	draining bool
}

// Append stores entries and returns once they are durable, and in the [Replica] if one is set. Whatever arrives
// during one commit shares the next; there is no timer, so a lone entry never waits.
// After an error the entries may still have been stored.
func (l *Ledger) Append(ctx context.Context, entries []Entry) ([]Outcome, error) {
	if len(entries) == 0 {
		return nil, nil
	}
	if err := l.replicaReady(ctx); err != nil {
		return nil, err
	}
	outcomes, err := l.enqueue(ctx, entries)
	if err != nil {
		return nil, err
	}
	if err := l.awaitReplica(ctx, outcomes); err != nil {
		return nil, err
	}
	return outcomes, nil
}

// enqueue returns once entries have committed.
func (l *Ledger) enqueue(ctx context.Context, entries []Entry) ([]Outcome, error) {
	limit := maxQueued
	fromOutside := entries[0].Key == nil
	if fromOutside {
		limit /= 2
	}
	mine := newSubmission(entries)

	q := &l.queue
	q.mu.Lock()
	if q.entries+len(entries) > limit {
		q.mu.Unlock()
		return nil, httpapi.ErrOverloaded
	}
	q.waiting = append(q.waiting, mine)
	q.entries += len(entries)
	if !q.draining {
		q.draining = true
		go l.drain(context.WithoutCancel(ctx)) // it serves other callers too
	}
	q.mu.Unlock()

	select {
	case err := <-mine.done:
		return mine.outcomes, err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (l *Ledger) drain(ctx context.Context) {
	for first := l.queue.take(); first != nil; first = l.queue.take() {
		bounded, cancel := context.WithTimeout(ctx, commitTimeout)
		group, failures := l.commitGroup(bounded, first)
		cancel()
		l.failing.Store(failures[len(failures)-1] != nil)
		for i, waiter := range group {
			waiter.done <- failures[i]
		}
	}
}

// take returns the next group, or nil, which ends the draining.
func (q *queue) take() []*submission {
	q.mu.Lock()
	defer q.mu.Unlock()

	if len(q.waiting) == 0 {
		q.waiting = nil
		q.draining = false
		return nil
	}
	return q.fill(nil)
}

// topUp adds to a group what has arrived since it was taken.
func (q *queue) topUp(group []*submission) []*submission {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.fill(group)
}

// fill needs q.mu.
func (q *queue) fill(group []*submission) []*submission {
	entries := 0
	for _, s := range group {
		entries += len(s.entries)
	}
	for len(q.waiting) > 0 && entries < maxGroup {
		next := q.waiting[0]
		q.waiting = q.waiting[1:]
		q.entries -= len(next.entries)
		entries += len(next.entries)
		group = append(group, next)
	}
	return group
}

// Check reports whether claims can be read and stored. After a failed commit it
// tries a write, so that recovery shows even while no claim arrives.
func (l *Ledger) Check(ctx context.Context) error {
	if l.catchingUp.Load() > 0 {
		return errCatchingUp
	}
	if _, err := l.Size(ctx); err != nil || !l.failing.Load() {
		return err
	}
	err := l.db.Write(ctx, func(tx *database.Tx) error {
		probe := make([]byte, 64<<10) // as large as a small commit
		if err := tx.Exec(ctx, "INSERT INTO log_hashes (position, hash) VALUES (-1, ?)", probe); err != nil {
			return err
		}
		return tx.Exec(ctx, "DELETE FROM log_hashes WHERE position = -1")
	})
	l.failing.Store(err != nil)
	return err
}
