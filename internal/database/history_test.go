package database

import (
	"context"
	"slices"
	"strings"
	"testing"
)

// The tests on both engines are outside the package, since testbed imports it. These let them try later migrations.

func (db *DB) AdvanceBy(ctx context.Context, scripts ...string) error {
	steps := slices.Concat(migrations, scripts)
	return db.Write(ctx, func(tx *Tx) error { return db.advance(ctx, tx, steps, SchemaVersion(), int64(len(steps))) })
}

func (db *DB) LoadBefore(ctx context.Context, script string, each func(func(Rows) error) error) error {
	steps := slices.Concat(migrations, history{script})
	return db.Write(ctx, func(tx *Tx) error { return db.load(ctx, tx, steps, SchemaVersion(), each) })
}

func TestTheTablesOfASchemaFollowFromItsMigrations(t *testing.T) {
	steps := history{
		"CREATE TABLE a (x TEXT);\nCREATE TABLE b (x TEXT);\n-- DROP TABLE b",
		"CREATE TABLE a2 (x TEXT);\nDROP TABLE a;\nALTER TABLE b ADD COLUMN y TEXT;",
		"ALTER TABLE a2 RENAME TO c;\nALTER TABLE b RENAME COLUMN x TO z;",
	}
	for schema, want := range []string{"", "a b", "b a2", "b c"} {
		if got := strings.Join(steps[:schema].tables(), " "); got != want {
			t.Errorf("schema %d has the tables %q, want %q", schema, got, want)
		}
	}
}
