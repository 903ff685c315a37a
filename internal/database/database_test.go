package database_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestMain(m *testing.M) { os.Exit(Run(m)) }

func TestWritersOfSeveralProcessesTakeTurns(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		var writers sync.WaitGroup
		for range 4 {
			writers.Go(func() { // opening at once also races the migration
				db, err := database.Open(t.Context(), options)
				for i := 0; i < 25 && err == nil; i++ {
					err = db.Write(t.Context(), func(tx *database.Tx) error {
						last, err := database.Value[int64](t.Context(), tx, "SELECT COALESCE(MAX(seq), 0) FROM erasures")
						return errors.Join(err, tx.Exec(t.Context(), "INSERT INTO erasures VALUES (?, 0, '')", last+1))
					})
				}
				if err != nil || db.Close() != nil {
					t.Error(err)
				}
			})
		}
		writers.Wait()
		Equal(t, "rows", Must(database.Value[int](t.Context(), OpenDatabase(t, options), "SELECT COUNT(*) FROM erasures"))(t), 100)
	})
}

func TestAFailedWriteLeavesNothingAndCommitsAreDurable(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		setting, want := "PRAGMA synchronous", "2" // FULL
		if options.URL != "" {
			setting, want, options.URL = "SHOW synchronous_commit", "on", options.URL+"&synchronous_commit=off"
		}
		db := OpenDatabase(t, options)
		Fails(t, db.Write(t.Context(), func(tx *database.Tx) error {
			Equal(t, setting, Must(database.Value[string](t.Context(), tx, setting))(t), want)
			OK(t, tx.Exec(t.Context(), "INSERT INTO erasures VALUES (1, 0, '')"))
			return errors.New("changed my mind")
		}), "changed my mind")
		Equal(t, "rows added afterwards", Must(db.Exec(t.Context(), "INSERT INTO erasures VALUES (1, 0, '')"))(t), 1)
	})
}

func TestANewerSchemaIsRefused(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		Must(OpenDatabase(t, options).Exec(t.Context(), "INSERT INTO schema_versions (version_id, is_applied) VALUES (999, TRUE)"))(t)
		_, err := database.Open(t.Context(), options)
		Fails(t, err, "schema 999", "upgrade")
	})
}

func TestALockHoldsAcrossProcesses(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		one, other := OpenDatabase(t, options), OpenDatabase(t, options)
		lock := Must(one.Lock(t.Context(), "a"))(t)
		for _, db := range []*database.DB{one, other} {
			_, err := db.TryLock(t.Context(), "a")
			Equal(t, "locked", errors.Is(err, database.ErrLocked), true)
		}
		Must(other.TryLock(t.Context(), "b"))(t).Release()
		lock.Release()
		Must(other.TryLock(t.Context(), "a"))(t).Release()
	})
}

func TestALockEndsWithItsConnection(t *testing.T) {
	cluster := StartPostgres(t)
	lock := Must(OpenDatabase(t, database.Options{URL: cluster.NewDatabase(t)}).Lock(context.Background(), "a"))(t)
	defer lock.Release()
	cluster.Crash()
	Eventually(t, "the holder learns of the loss", func() bool { return lock.Held.Err() != nil })
}

func TestNoErrorShowsThePassword(t *testing.T) {
	for _, address := range []string{"postgres://mir:hunter2@" + FreeAddr(t) + "/x", "postgres://mir:hunter2@127.0.0.1:port/x"} {
		_, err := database.Open(t.Context(), database.Options{URL: address})
		Equal(t, "failed without the password", err != nil && !strings.Contains(err.Error(), "hunter2"), true)
	}
}

func TestTheLogStaysBoundedUnderConstantReaders(t *testing.T) {
	if !need.Size(false, false, true) {
		t.Skip("skipped: it needs FULL_TESTS=true")
	}
	dir := t.TempDir()
	db, reading := OpenDatabase(t, database.Options{Dir: dir}), new(sync.WaitGroup)
	defer reading.Wait()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	for range 4 { // they overlap, so there is never a moment without one
		reading.Go(func() {
			for ctx.Err() == nil {
				_ = db.Snapshot(ctx, func(q database.Querier) error {
					_, err := database.Value[int](ctx, q, "SELECT COUNT(*) FROM log_hashes")
					time.Sleep(10 * time.Millisecond)
					return err
				})
			}
		})
	}
	const megabytes = 512
	for n := range 4 * megabytes {
		Must(db.Exec(ctx, "INSERT INTO log_hashes VALUES (1, ?) ON CONFLICT (position) DO UPDATE SET hash = excluded.hash", bytes.Repeat([]byte{byte(n)}, 256<<10)))(t)
	}
	size := Must(os.Stat(filepath.Join(dir, database.FileName+"-wal")))(t).Size() >> 20
	Equal(t, fmt.Sprintf("a log of %d MiB is under half of all that was written", size), size < megabytes/2, true)
}
