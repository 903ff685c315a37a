package database

import (
	"context"
	"database/sql"
	"embed"
	"fmt"
	"strings"

	"github.com/pressly/goose/v3"
)

// A released migration is never edited; a change is a new, higher-numbered file.
//
//go:embed migrations/*.sql
var migrationFiles embed.FS

var toPostgres = strings.NewReplacer("BLOB", "BYTEA", "INTEGER PRIMARY KEY", "BIGINT PRIMARY KEY", " WITHOUT ROWID", "")

// SchemaVersion returns the version that this program writes.
func SchemaVersion() int64 {
	files, _ := migrationFiles.ReadDir("migrations")
	return int64(len(files))
}

func (db *DB) migrations() (list []*goose.Migration) {
	files, _ := migrationFiles.ReadDir("migrations") // embedded, so reading cannot fail
	for i, file := range files {
		text, _ := migrationFiles.ReadFile("migrations/" + file.Name())
		script := string(text)
		if db.IsPostgres() {
			script = toPostgres.Replace(script)
		}
		list = append(list, goose.NewGoMigration(int64(i+1), &goose.GoFunc{RunTx: func(ctx context.Context, tx *sql.Tx) error {
			_, err := tx.ExecContext(ctx, script)
			return err
		}}, nil))
	}
	return list
}

func (db *DB) migrate(ctx context.Context) error {
	lock, err := db.Lock(ctx, "migrate")
	if err != nil {
		return err
	}
	defer lock.Release()
	dialect := goose.DialectSQLite3
	if db.IsPostgres() {
		dialect = goose.DialectPostgres
	}
	provider, err := goose.NewProvider(dialect, db.pool, nil, goose.WithGoMigrations(db.migrations()...),
		goose.WithDisableGlobalRegistry(true), goose.WithTableName("schema_versions"))
	if err != nil {
		return err
	}
	version, err := provider.GetDBVersion(ctx)
	switch {
	case err != nil:
		return fmt.Errorf("cannot read the database: %w", err)
	case version > SchemaVersion():
		return fmt.Errorf("the database has schema %d, but this mir-keyd knows only up to %d; upgrade mir-keyd", version, SchemaVersion())
	case version < SchemaVersion():
		_, err = provider.Up(ctx)
	}
	return err
}
