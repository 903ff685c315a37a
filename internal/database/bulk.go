package database

import (
	"context"
	"database/sql"
	"fmt"
	"path/filepath"
	"strings"
)

// Bulk is a load of very many rows into empty tables, within one transaction. It builds their indexes
// at the end, by sorting, which is several times as fast as keeping them up to date.
type Bulk struct {
	tx *Tx
	// scratch is how a scratch table is created on this engine, and dropScratch how it is removed, if by a statement.
	scratch, dropScratch string
	// last holds the statements that Finish runs.
	last []string
}

// An index that backs a constraint cannot be dropped alone, so it stays.
const (
	sqliteIndexes = `SELECT '"' || name || '"', sql FROM sqlite_master
		WHERE type = 'index' AND tbl_name = ? AND sql IS NOT NULL`
	postgresIndexes = `SELECT indexrelid::regclass::text, pg_get_indexdef(indexrelid) FROM pg_index
		WHERE indrelid = to_regclass(?) AND NOT EXISTS (SELECT 1 FROM pg_constraint WHERE conindid = indexrelid)`

	// The rows may come from a slow download. PostgreSQL has transaction_timeout only since version 17.
	liftTimeouts = `SELECT set_config(name, '0', true) FROM pg_settings
		WHERE name IN ('statement_timeout', 'idle_in_transaction_session_timeout', 'transaction_timeout')`
)

// StartBulk drops the indexes of some tables until [Bulk.Finish]. Until tx ends, nothing else may read them.
func (db *DB) StartBulk(ctx context.Context, tx *Tx, tables ...string) (*Bulk, error) {
	bulk := &Bulk{tx: tx}
	var indexes string
	var err error
	if s, isSQLite := db.engine.(*sqlite); isSQLite {
		// To drop a table, SQLite would hold all its pages in memory. A temporary one goes with its file.
		bulk.scratch = "CREATE TEMP TABLE "
		indexes = sqliteIndexes
		err = s.spillToFiles(ctx, tx)
	} else {
		// A careful operator revokes the right to temporary tables.
		bulk.scratch = "CREATE UNLOGGED TABLE "
		bulk.dropScratch = "DROP TABLE "
		indexes = postgresIndexes
		err = tx.Exec(ctx, liftTimeouts)
	}
	if err != nil {
		return nil, err
	}

	for _, table := range tables {
		if err := bulk.dropIndexes(ctx, indexes, table); err != nil {
			return nil, err
		}
	}
	return bulk, nil
}

func (b *Bulk) dropIndexes(ctx context.Context, catalogue, table string) error {
	type index struct{ name, definition string }
	scan := func(rows *sql.Rows, i *index) error { return rows.Scan(&i.name, &i.definition) }
	indexes, err := All(ctx, b.tx, scan, catalogue, table)
	if err != nil {
		return err
	}
	for _, i := range indexes {
		if err := b.tx.Exec(ctx, "DROP INDEX "+i.name); err != nil {
			return err
		}
		b.last = append(b.last, i.definition)
	}
	return nil
}

// Scratch creates a table that does not outlast the transaction, with the columns of another and no key.
// Rows that come in no order are best collected there, and then copied in the order of their key.
func (b *Bulk) Scratch(ctx context.Context, name, like string) error {
	if b.dropScratch != "" {
		b.last = append(b.last, b.dropScratch+name)
	}
	return b.tx.Exec(ctx, b.scratch+name+" AS SELECT * FROM "+like+" LIMIT 0")
}

// Finish builds the indexes. The transaction must not commit without it.
func (b *Bulk) Finish(ctx context.Context) error {
	for _, statement := range b.last {
		if err := ctx.Err(); err != nil { // SQLite's writer does not look
			return err
		}
		if err := b.tx.Exec(ctx, statement); err != nil {
			return fmt.Errorf("building the indexes: %w", err)
		}
	}
	return nil
}

// spillToFiles bounds the memory of sorts and temporary tables until the transaction ends. Their files are in the
// data folder, as the system's folder for such may be small, in memory, or missing.
//
// SQLite refuses this within a transaction if the connection has touched its temporary schema before.
func (s *sqlite) spillToFiles(ctx context.Context, tx *Tx) error {
	if s.spilling {
		return nil
	}
	s.spilling = true
	dir := strings.ReplaceAll(filepath.Dir(s.path), "'", "''")
	// A sort takes as much memory as the page cache.
	for _, pragma := range []string{"temp_store = FILE", "temp_store_directory = '" + dir + "'", "cache_size(-8000)"} {
		if err := tx.Exec(ctx, "PRAGMA "+pragma); err != nil {
			return err
		}
	}
	return nil
}

// stopSpilling undoes [sqlite.spillToFiles] after the transaction, and so removes the temporary tables.
func (s *sqlite) stopSpilling(ctx context.Context, tx *Tx) {
	if !s.spilling {
		return
	}
	s.spilling = false
	for _, pragma := range []string{"temp_store = MEMORY", "temp_store_directory = ''", writerCache} {
		_ = tx.Exec(ctx, "PRAGMA "+pragma) // the transaction's outcome stands
	}
}
