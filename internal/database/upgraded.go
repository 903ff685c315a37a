package database

import (
	"context"
	"database/sql/driver"
	"fmt"

	modernc "modernc.org/sqlite"
)

// A daemon may still be running when another process migrates, and must not then write by the old rules.
//
// This program checks the schema in each write transaction. The first release checks only when it starts, so the
// database itself has to refuse it: with triggers that let through only programs that check.

// checkingSchema returns fn behind a check that nobody has migrated beyond this program. A migration holds the write
// lock too, so the answer stands until the commit.
func (db *DB) checkingSchema(ctx context.Context, fn func(*Tx) error) func(*Tx) error {
	query := selectSchema
	if db.IsPostgres() {
		query = selectSchemaAndPass
	}
	return func(tx *Tx) error {
		stored, err := Value[int64](ctx, tx, query)
		if err != nil {
			return err
		}
		if err := checkKnown(stored); err != nil {
			return err
		}
		return fn(tx)
	}
}

// CheckSchema fails once another process has migrated the database beyond this program.
func (db *DB) CheckSchema(ctx context.Context) error {
	stored, err := Value[int64](ctx, db, selectSchema)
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
