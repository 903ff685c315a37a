package database_test

import (
	"errors"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

const countHashes = "SELECT COUNT(*) FROM log_hashes"

func TestARoutineAsksAheadButNeverSeesThePast(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	db := OpenDatabase(t, database.Options{URL: PostgresURL(t)})
	const clock = "SELECT clock_timestamp()::text"
	var routine database.Routine
	for run := range int64(4) {
		OK(t, routine.Write(ctx, db, func(tx *database.Tx) error {
			first := Must(database.Value[string](ctx, tx, clock))(t)
			Equal(t, "asked ahead", Must(database.Value[string](ctx, tx, clock))(t) == first, run >= 2)
			Equal(t, "others' rows", Must(database.Value[int64](ctx, tx, countHashes))(t), 2*run)
			if run%2 == 1 {
				tx.Defer()
			}
			OK(t, tx.Insert(ctx, "log_hashes (position, hash)", 2, []any{2 * run, []byte{0}}))
			Equal(t, "its own row", Must(database.Value[int64](ctx, tx, countHashes))(t), 2*run+1)
			return nil
		}))
		Must(db.Exec(ctx, "INSERT INTO log_hashes (position, hash) VALUES (?, '')", 2*run+1))(t)
	}
}

func TestAFailedWriteOnPostgresStoresNothing(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	db := OpenDatabase(t, database.Options{URL: PostgresURL(t)})
	insert := func(tx *database.Tx) error {
		return tx.Insert(ctx, "log_hashes (position, hash)", 2, []any{int64(1), []byte{0}})
	}
	for want, rest := range map[string]func(*database.Tx) error{
		"duplicate key": func(tx *database.Tx) error { tx.Defer(); return insert(tx) },
		"rollback":      func(tx *database.Tx) error { _ = insert(tx); return nil },
		"given up":      func(*database.Tx) error { return errors.New("given up") },
	} {
		Fails(t, db.Write(ctx, func(tx *database.Tx) error {
			OK(t, insert(tx))
			return rest(tx)
		}), want)
		const locks = `SELECT COUNT(*) FROM pg_locks JOIN pg_database ON oid = database
			WHERE locktype = 'advisory' AND mode = 'ExclusiveLock' AND datname = current_database()`
		Equal(t, "locks", Must(database.Value[int64](ctx, db, locks))(t), 0)
		Equal(t, "rows", Must(database.Value[int64](ctx, db, countHashes))(t), 0)
	}
}
