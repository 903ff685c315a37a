package registry_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/registry"
)

// fixedCondition stands for a key or a token, and answers as the test says.
type fixedCondition struct {
	holds bool
	err   error
}

func (c *fixedCondition) Holds(context.Context, database.Querier) (bool, error) {
	return c.holds, c.err
}

// signedEntry returns claim number n, with a valid key and token, and its own idempotency key.
func signedEntry(t *testing.T, n byte) registry.Entry {
	c := NewIssuer("shop.example", "").Sign(t, claim.Event{Metadata: fmt.Appendf(nil, `{"n":%d}`, n)})
	return registry.Entry{
		Claim:       c,
		Text:        c.JSON(),
		Caller:      &fixedCondition{holds: true},
		Key:         &fixedCondition{holds: true},
		Idempotency: &registry.Idempotency{Key: [32]byte{n}},
	}
}

// appended is what one caller of Append is told.
type appended struct {
	outcomes []registry.Outcome
	err      error
}

func appendAlone(t *testing.T, l *registry.Ledger, entry registry.Entry) registry.Outcome {
	t.Helper()
	return Must(l.Append(t.Context(), []registry.Entry{entry}))(t)[0]
}

// appendInOneCommit has each entry appended by a caller of its own. They queue, in
// order, behind a commit that stores nothing, and so they share the next.
func appendInOneCommit(t *testing.T, l *registry.Ledger, entries ...registry.Entry) []appended {
	var callers sync.WaitGroup
	held := heldCondition{reached: make(chan struct{}), release: make(chan struct{})}
	ahead := signedEntry(t, 255)
	ahead.Caller = held
	callers.Go(func() { _, _ = l.Append(t.Context(), []registry.Entry{ahead}) })
	<-held.reached

	answers := make([]appended, len(entries))
	for i, entry := range entries {
		queued := make(chan struct{})
		ctx := waitingContext{t.Context(), sync.OnceFunc(func() { close(queued) })}
		callers.Go(func() { answers[i].outcomes, answers[i].err = l.Append(ctx, []registry.Entry{entry}) })
		<-queued
	}
	close(held.release)
	callers.Wait()
	return answers
}

// heldCondition holds up a commit until it is released, and then refuses its entry.
type heldCondition struct{ reached, release chan struct{} }

func (c heldCondition) Holds(context.Context, database.Querier) (bool, error) {
	close(c.reached)
	<-c.release
	return false, nil
}

// waitingContext tells when Append begins to wait, which is once its entries are queued.
type waitingContext struct {
	context.Context
	onWait func()
}

func (c waitingContext) Done() <-chan struct{} {
	c.onWait()
	return c.Context.Done()
}

func rowCounts(t *testing.T, db *database.DB) string {
	count := func(table string) int {
		return Must(database.Value[int](t.Context(), db, "SELECT COUNT(*) FROM "+table))(t)
	}
	return fmt.Sprintf("claims=%d idempotency=%d", count("claims"), count("idempotency"))
}

// A revocation binds every commit after it. The entry is refused and leaves no trace,
// and the other callers in the same commit are not affected.
func TestACommitRefusesARevokedKeyOrToken(t *testing.T) {
	for _, test := range []struct {
		name   string
		revoke func(*registry.Entry)
		want   error
	}{
		{"key", func(e *registry.Entry) { e.Key = &fixedCondition{} }, registry.ErrKeyReplaced},
		{"token", func(e *registry.Entry) { e.Caller = &fixedCondition{} }, registry.ErrCallerRevoked},
	} {
		t.Run(test.name, func(t *testing.T) {
			EachEngine(t, func(t *testing.T, options database.Options) {
				db := OpenDatabase(t, options)
				l := registry.NewLedger(db, time.Now)
				revoked := signedEntry(t, 1)
				test.revoke(&revoked)
				sameRevoked := signedEntry(t, 2) // a condition that is shared is asked only once
				sameRevoked.Caller, sameRevoked.Key = revoked.Caller, revoked.Key

				answers := appendInOneCommit(t, l, signedEntry(t, 0), revoked, sameRevoked, signedEntry(t, 3))
				for _, refused := range answers[1:3] {
					OK(t, refused.err)
					Equal(t, "the refusal", refused.outcomes[0], registry.Outcome{Err: test.want})
				}
				for i, neighbour := range []appended{answers[0], answers[3]} {
					OK(t, neighbour.err)
					Equal(t, "a neighbour's fate", neighbour.outcomes[0].Fate, registry.Stored)
					Equal(t, "its sequence number", neighbour.outcomes[0].Record.Seq, int64(i+1))
				}
				Equal(t, "rows", rowCounts(t, db), "claims=2 idempotency=2")
			})
		})
	}
}

// What one commit learnt of a key or token says nothing about the next. A retry still
// gets its stored claim after a rotation, but not once its token is revoked.
func TestEachCommitChecksKeyAndTokenAgain(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		l := registry.NewLedger(OpenDatabase(t, options), time.Now)
		key, token := &fixedCondition{holds: true}, &fixedCondition{holds: true}
		first, second := signedEntry(t, 0), signedEntry(t, 1)
		first.Key, first.Caller = key, token
		second.Key, second.Caller = key, token
		Equal(t, "while both hold", appendAlone(t, l, first).Fate, registry.Stored)

		key.holds = false
		Equal(t, "a new claim under the old key", appendAlone(t, l, second).Err, registry.ErrKeyReplaced)
		Equal(t, "a retry under the old key", appendAlone(t, l, first).Fate, registry.Replayed)

		token.holds = false
		Equal(t, "a retry with the revoked token", appendAlone(t, l, first),
			registry.Outcome{Err: registry.ErrCallerRevoked})
	})
}

// A key or token that cannot be read is neither valid nor revoked: the whole commit fails.
func TestACheckThatCannotBeReadFailsTheCommit(t *testing.T) {
	unreadable := &fixedCondition{err: errors.New("the row cannot be read")}
	for name, spoil := range map[string]func(*registry.Entry){
		"key":   func(e *registry.Entry) { e.Key = unreadable },
		"token": func(e *registry.Entry) { e.Caller = unreadable },
	} {
		t.Run(name, func(t *testing.T) {
			EachEngine(t, func(t *testing.T, options database.Options) {
				db := OpenDatabase(t, options)
				l := registry.NewLedger(db, time.Now)
				entries := []registry.Entry{signedEntry(t, 0), signedEntry(t, 1), signedEntry(t, 2)}
				spoil(&entries[1])

				for _, answer := range appendInOneCommit(t, l, entries...) {
					Fails(t, answer.err, "cannot be read")
				}
				checkNothingWasKept(t, db, l, entries[0])
			})
		})
	}
}

// The answer follows a durable commit. When a write fails after the claims' own rows
// went in, every caller that shares the commit gets the error, and nothing is stored.
func TestAFailedWriteIsAcknowledgedToNoOne(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		db := OpenDatabase(t, options)
		l := registry.NewLedger(db, time.Now)
		entries := []registry.Entry{signedEntry(t, 0), signedEntry(t, 1), signedEntry(t, 2)}

		Must(db.Exec(t.Context(), "ALTER TABLE blocks RENAME TO hidden"))(t)
		for _, answer := range appendInOneCommit(t, l, entries...) {
			Fails(t, answer.err, "blocks")
		}
		Must(db.Exec(t.Context(), "ALTER TABLE hidden RENAME TO blocks"))(t)
		checkNothingWasKept(t, db, l, entries[0])
	})
}

// The same holds when every statement succeeds, and COMMIT itself fails. PostgreSQL
// can be made to do that, with a constraint that it checks only then.
func TestAFailedCommitIsAcknowledgedToNoOne(t *testing.T) {
	db := OpenDatabase(t, database.Options{URL: PostgresURL(t)})
	l := registry.NewLedger(db, time.Now)
	entries := []registry.Entry{signedEntry(t, 0), signedEntry(t, 1), signedEntry(t, 2)}

	Must(db.Exec(t.Context(), "ALTER TABLE claims ADD CONSTRAINT only_one UNIQUE (stream) INITIALLY DEFERRED"))(t)
	for _, answer := range appendInOneCommit(t, l, entries...) {
		Fails(t, answer.err, "only_one")
	}
	checkNothingWasKept(t, db, l, entries[0])
}

// checkNothingWasKept checks that a failed commit left nothing in the database, and
// nothing in the ledger's memory that would spoil a retry.
func checkNothingWasKept(t *testing.T, db *database.DB, l *registry.Ledger, retry registry.Entry) {
	t.Helper()
	Equal(t, "rows after the failure", rowCounts(t, db), "claims=0 idempotency=0")
	Equal(t, "the retry's fate", appendAlone(t, l, retry).Fate, registry.Stored)
	stored := Must(l.Get(t.Context(), retry.Claim.ID()))(t)
	Equal(t, "its sequence number", stored.Seq, 1)
	Equal(t, "its domain", stored.Domain, "shop.example")
}
