package database_test

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func doNothing(*database.Tx) error { return nil }

// bounded only ends a call that would hang.
func bounded(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	return ctx
}

// addrOf returns the address of the node that answers.
func addrOf(ctx context.Context, q database.Querier) (string, error) {
	return database.Value[string](ctx, q, "SELECT host(inet_server_addr()) || ':' || inet_server_port()")
}

// follower is a process with a connection of every kind.
type follower struct {
	db   *database.DB
	lock *database.Lock
}

func follow(t *testing.T, address string) follower {
	db := open(t, address)
	lock := Must(db.TryLock(t.Context(), address))(t)
	t.Cleanup(lock.Release)
	OK(t, db.Write(t.Context(), doNothing))
	return follower{db, lock}
}

// movesTo waits until the lock is known to be lost. From then on, nothing may go to the old node.
func (f follower) movesTo(t *testing.T, primary *Postgres) {
	t.Helper()
	Eventually(t, "the lock is lost", func() bool { return f.lock.Held.Err() != nil })
	Equal(t, "the readers' node", Must(addrOf(bounded(t), f.db))(t), primary.Addr())
	OK(t, f.db.Write(bounded(t), func(tx *database.Tx) error {
		Equal(t, "the writer's node", Must(addrOf(t.Context(), tx))(t), primary.Addr())
		return nil
	}))
	Equal(t, "locked", isLocked(t, f.db, "a"), false)
}

func TestEveryConnectionFollowsThePrimary(t *testing.T) {
	t.Parallel()
	old := StartPostgres(t)
	address := old.NewDatabase(t)
	Must(open(t, address).Exec(t.Context(), addErasure))(t)
	standby := old.StartStandby(t)

	// A standby can be read, and says why it can do no more.
	early := open(t, Via(t, address, standby.Addr()))
	Equal(t, "rows on the standby", text(t, early, "SELECT COUNT(*) FROM erasures"), "1")
	Fails(t, early.Write(t.Context(), doNothing), "standby", "primary")
	Fails(t, refusal(t, Via(t, "postgres://mir@host/postgres", standby.Addr())), "standby", "primary")
	skipping := open(t, Via(t, address, standby.Addr()+","+old.Addr()))
	Equal(t, "the node among two hosts", Must(addrOf(t.Context(), skipping))(t), old.Addr())

	replaced := StartRelay(t, old.Addr())
	silenced := follow(t, Via(t, address, replaced.Addr))
	vanishing := StartRelay(t, old.Addr())
	// Were the vanished host tried first again, connecting would outlast the test.
	silencedHost := follow(t, Via(t, address, vanishing.Addr+","+standby.Addr())+"&connect_timeout=3600")
	lingering := StartRelay(t, old.Addr())
	stalled := follow(t, Via(t, address, lingering.Addr))
	fenced := follow(t, Via(t, address, old.Addr()+","+standby.Addr()))

	old.AwaitStandby(t)
	standby.Promote(t)
	Eventually(t, "the promoted node is written to", func() bool { return early.Write(t.Context(), doNothing) == nil })

	// The old primary vanishes for some. For another it answers, but its commits wait for ever.
	vanishing.Silence()
	replaced.Silence()
	replaced.Repoint(standby.Addr())
	lingering.Repoint(standby.Addr())
	var reading sync.WaitGroup
	reading.Go(func() { _, _ = addrOf(bounded(t), silenced.db) })
	old.Exec(t, "SELECT pg_terminate_backend(pid) FROM pg_stat_replication")
	Fails(t, stalled.db.Write(bounded(t), doNothing))
	stalled.movesTo(t, standby)
	silencedHost.movesTo(t, standby)
	silenced.movesTo(t, standby)
	reading.Wait()

	OK(t, fenced.lock.Held.Err())
	old.Set(t, "default_transaction_read_only", "on")
	fenced.movesTo(t, standby)
}

func TestCommitsAreAtLeastSynchronous(t *testing.T) {
	t.Parallel()
	db := open(t, PostgresURL(t))
	for given, want := range map[string]string{
		"off": "on", "local": "on", "remote_write": "on", "on": "on", "remote_apply": "remote_apply",
	} {
		// Like a reload, this changes a session that is already open.
		Must(db.Exec(t.Context(), "SET synchronous_commit = "+given))(t)
		OK(t, db.Write(t.Context(), func(tx *database.Tx) error {
			Equal(t, "after "+given, text(t, tx, "SHOW synchronous_commit"), want)
			return nil
		}))
	}
}

func TestNothingIsAcknowledgedBeforeTheStandbyHasIt(t *testing.T) {
	t.Parallel()
	primary := StartPostgres(t)
	db := open(t, primary.NewDatabase(t)+"&client_min_messages=error")
	primary.Set(t, "synchronous_standby_names", "absent")
	const waiting = "FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
	start := func(ctx context.Context, statement string) <-chan error {
		result := make(chan error, 1)
		go func() {
			_, err := db.Exec(ctx, statement)
			result <- err
		}()
		primary.Await(t, "EXISTS (SELECT "+waiting+")")
		return result
	}

	first := start(t.Context(), addErasure)
	primary.Exec(t, "SELECT pg_cancel_backend(pid) "+waiting)
	Fails(t, <-first, "synchronous standby")
	Equal(t, "rows that are visible all the same", text(t, db, "SELECT COUNT(*) FROM erasures"), "1")

	retry := start(t.Context(), addErasure+" ON CONFLICT DO NOTHING")
	primary.Exec(t, "SELECT pg_terminate_backend(pid) "+waiting)
	Fails(t, <-retry)
	primary.Await(t, "NOT EXISTS (SELECT "+waiting+")")

	// A caller who gives up leaves the commit waiting, and so unseen.
	ctx, giveUp := context.WithCancel(t.Context())
	abandoned := start(ctx, "DELETE FROM erasures")
	giveUp()
	Fails(t, <-abandoned, "synchronous standby")
	text(t, db, "SELECT pg_sleep(0.2)") // a cancellation would have arrived by now
	Equal(t, "rows before the standby answers", text(t, db, "SELECT COUNT(*) FROM erasures"), "1")
	primary.Set(t, "synchronous_standby_names", "")
	OK(t, db.Write(t.Context(), doNothing))
	Equal(t, "rows afterwards", text(t, db, "SELECT COUNT(*) FROM erasures"), "0")
}
