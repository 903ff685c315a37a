package database

import (
	"context"
	"fmt"

	"github.com/pressly/goose/v3"
)

const (
	selectSchema = "SELECT MAX(version_id) FROM schema_versions"
	recordSchema = "INSERT INTO schema_versions (version_id, is_applied) VALUES (?, TRUE)"
)

// migrate brings the database to this program's schema.
//
// All steps share one ordinary write transaction. So a kill leaves the old schema whole, and no running daemon can
// add a row that a step has already passed over.
func (db *DB) migrate(ctx context.Context, migrating func()) error {
	if p, ok := db.engine.(*postgres); ok {
		if err := p.checkSchema(ctx); err != nil {
			return err
		}
		if p.onStandby {
			return db.checkMigrated(ctx)
		}
	}
	lock, err := db.Lock(ctx, "migrate")
	if err != nil {
		return err
	}
	defer lock.Release()
	stored, err := db.storedSchema(ctx)
	if err != nil {
		return fmt.Errorf("cannot read the database: %w", err)
	}
	if stored >= SchemaVersion() {
		return checkKnown(stored)
	}
	if stored > 0 && migrating != nil {
		const isLarge = "SELECT 1 FROM claims WHERE seq = 50000"
		if large, _ := Value[bool](ctx, db, isLarge); large { // a fault would show in the migration
			migrating()
		}
	}
	return db.Write(ctx, func(tx *Tx) error {
		// Read again: the lock may have been lost with its connection, and taken by another process.
		current, err := Value[int64](ctx, tx, selectSchema)
		if err != nil {
			return err
		}
		if err := db.advance(ctx, tx, migrations, current, SchemaVersion()); err != nil {
			return err
		}
		for version := current + 1; version <= SchemaVersion(); version++ {
			if err := tx.Exec(ctx, recordSchema, version); err != nil {
				return err
			}
		}
		return nil
	})
}

// checkMigrated is all that can be done on a standby.
func (db *DB) checkMigrated(ctx context.Context) error {
	stored, err := Value[int64](ctx, db, selectSchema)
	if err != nil {
		return fmt.Errorf("cannot read the database: %w", err)
	}
	if stored < SchemaVersion() {
		return fmt.Errorf("the database needs a migration, but %w", errReadOnly)
	}
	return checkKnown(stored)
}

// storedSchema returns the database's version, which is 0 for a new one. Every release reads the table of versions
// through goose, so goose creates it. It runs no migration: its transactions would not take the write lock.
func (db *DB) storedSchema(ctx context.Context) (int64, error) {
	dialect := goose.DialectSQLite3
	if db.IsPostgres() {
		dialect = goose.DialectPostgres
	}
	provider, err := goose.NewProvider(dialect, db.pool, nil,
		goose.WithGoMigrations(goose.NewGoMigration(1, nil, nil)), // it insists on one
		goose.WithDisableGlobalRegistry(true),
		goose.WithTableName("schema_versions"))
	if err != nil {
		return 0, err
	}
	return provider.GetDBVersion(ctx)
}

// advance takes the tables from one version to a later one.
func (db *DB) advance(ctx context.Context, tx *Tx, steps history, from, to int64) error {
	// To drop an index, SQLite would otherwise hold all its pages in memory.
	if s, isSQLite := db.engine.(*sqlite); isSQLite && from > 0 && from < to {
		if err := s.spillToFiles(ctx, tx); err != nil {
			return err
		}
	}
	for i := from; i < to; i++ {
		if err := db.runScript(ctx, tx, steps[i]); err != nil {
			return fmt.Errorf("migrating to schema %d: %w", i+1, err)
		}
	}
	// A step that rebuilds a table loses its triggers, so they are renewed after any later step too.
	if guarded := steps[:to].guarded(); len(guarded) > 0 {
		return db.stopOlderWriters(ctx, tx, guarded)
	}
	return nil
}

func (db *DB) runScript(ctx context.Context, tx *Tx, script string) error {
	if !db.IsPostgres() {
		return tx.Exec(ctx, script)
	}
	// A limit that is meant for queries would cancel a long migration at every start.
	if err := tx.Exec(ctx, "SET LOCAL statement_timeout = 0"); err != nil {
		return err
	}
	// tx.Exec would take a question mark in a string for a placeholder, and store its number.
	_, err := tx.executor.(*pgWrite).execVerbatim(ctx, toPostgres.Replace(script))
	return err
}

// Load fills an empty database with rows that were exported under a schema, which may be an older one. They go into
// that schema's tables, and are then migrated. All of it is part of tx.
func (db *DB) Load(ctx context.Context, tx *Tx, schema int64, each func(add func(Rows) error) error) error {
	return db.load(ctx, tx, migrations, schema, each)
}

func (db *DB) load(ctx context.Context, tx *Tx, steps history, schema int64, each func(func(Rows) error) error) error {
	latest := int64(len(steps))
	if schema < 1 || schema > latest {
		return fmt.Errorf("the rows have schema %d, which this mir-keyd does not know", schema)
	}
	if err := CheckEmpty(ctx, tx); err != nil {
		return err
	}
	if schema < latest {
		for _, table := range steps.tables() {
			if err := tx.Exec(ctx, "DROP TABLE "+table); err != nil {
				return err
			}
		}
		if err := db.advance(ctx, tx, steps, 0, schema); err != nil {
			return err
		}
	}
	known := steps[:schema].tables()
	add := func(rows Rows) error { return tx.importInto(ctx, known, rows) }
	if err := each(add); err != nil {
		return err
	}
	return db.advance(ctx, tx, steps, schema, latest)
}
