package database

import (
	"context"
	"database/sql/driver"
	"fmt"

	modernc "modernc.org/sqlite"
)

// A daemon may still be running when another process migrates, and must not then write by the old rules.
//
// This program checks the schema in each write transaction. A migration holds the write lock too, so the answer
// stands until the commit. The first release checks only when it starts, so the database itself has to refuse it:
// with triggers that let through only programs that check.

// CheckSchema fails once another process has migrated the database beyond this program.
func (db *DB) CheckSchema(ctx context.Context) error { return checkVersion(ctx, db) }

func checkVersion(ctx context.Context, q Querier) error {
	stored, err := Value[int64](ctx, q, selectSchema)
	if err != nil {
		return err
	}
	return checkKnown(stored)
}

func checkKnown(stored int64) error {
	if stored <= SchemaVersion() {
		return nil
	}
	const format = "the database has schema %d, but this mir-keyd knows only up to %d; upgrade mir-keyd"
	return fmt.Errorf(format, stored, SchemaVersion())
}

// upgradeNeeded is what a refused daemon logs.
const upgradeNeeded = "the database has a newer schema; upgrade mir-keyd"

// On PostgreSQL a transaction passes by a setting that lasts until it ends.
const (
	selectSchemaAndPass = "SELECT (" + selectSchema + ") WHERE set_config('mir_keyd.checked', 'on', true) = 'on'"

	postgresRefusal = `CREATE OR REPLACE FUNCTION refuse_older_writer() RETURNS trigger LANGUAGE plpgsql
		AS 'BEGIN RAISE EXCEPTION ''` + upgradeNeeded + `''; END'`
	postgresTrigger = `DROP TRIGGER IF EXISTS older_%[1]s_%[2]s ON %[1]s;
		CREATE TRIGGER older_%[1]s_%[2]s BEFORE %[2]s ON %[1]s FOR EACH STATEMENT
		WHEN (current_setting('mir_keyd.checked', true) IS DISTINCT FROM 'on')
		EXECUTE FUNCTION refuse_older_writer()`
)

// On SQLite a program passes by having a function. The trigger never calls it, but without it no write compiles, and
// SQLite's error gives only the missing name. So the name is the message.
//
// A trigger follows its table through a rename, so one of the same name may be on another table.
const sqliteTrigger = `DROP TRIGGER IF EXISTS older_%[1]s_%[2]s;
	CREATE TRIGGER older_%[1]s_%[2]s BEFORE %[2]s ON %[1]s WHEN 0
	BEGIN SELECT "` + upgradeNeeded + `"(); END`

func init() {
	nothing := func(*modernc.FunctionContext, []driver.Value) (driver.Value, error) { return nil, nil }
	modernc.MustRegisterScalarFunction(upgradeNeeded, 0, nothing)
}

// stopOlderWriters makes tables refuse every program that does not check the schema.
func (db *DB) stopOlderWriters(ctx context.Context, tx *Tx, tables []string) error {
	if !db.IsPostgres() {
		return tx.forEachWrite(ctx, tables, sqliteTrigger)
	}
	if err := tx.Exec(ctx, postgresRefusal); err != nil {
		return err
	}
	return tx.forEachWrite(ctx, tables, postgresTrigger)
}
