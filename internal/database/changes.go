package database

import (
	"context"
	"database/sql"
	"slices"
	"strings"
)

// A replica has to learn that a table was written, by whichever process, without reading it. So a
// transaction can raise a count for each table that it writes.

// ChangeFilter says whether a statement that writes a table counts as a change.
type ChangeFilter func(table, statement string) bool

// CountChanges has this process count its writes from now on.
func (db *DB) CountChanges(counts ChangeFilter) { db.counts.Store(&counts) }

// Changes returns each table's count. One that was never counted is absent.
func Changes(ctx context.Context, q Querier) (map[string]int64, error) {
	counts := map[string]int64{}
	err := Each(ctx, q, func(rows *sql.Rows) error {
		var table string
		var count int64
		err := rows.Scan(&table, &count)
		counts[table] = count
		return err
	}, "SELECT name, count FROM changes")
	return counts, err
}

// countingChanges returns fn, followed by the counting of what it wrote.
func (db *DB) countingChanges(ctx context.Context, fn func(*Tx) error) func(*Tx) error {
	counts := db.counts.Load()
	if counts == nil {
		return fn
	}
	return func(tx *Tx) error {
		var changed []string
		tx.onWrite = func(statement string) {
			table := tableWritten(statement)
			if table != "" && !slices.Contains(changed, table) && (*counts)(table, statement) {
				changed = append(changed, table)
			}
		}
		err := fn(tx)
		tx.onWrite = nil
		if err != nil {
			return err
		}

		const raise = `INSERT INTO changes (name, count) VALUES (?, 1)
			ON CONFLICT (name) DO UPDATE SET count = changes.count + 1`
		for _, table := range changed {
			if err := tx.Exec(ctx, raise, table); err != nil {
				return err
			}
		}
		return nil
	}
}

// tableWritten returns the table of an INSERT, UPDATE or DELETE, or "".
func tableWritten(statement string) string {
	next := false
	for word := range strings.FieldsSeq(statement) {
		if next {
			return word
		}
		switch word {
		case "INTO", "FROM", "UPDATE":
			next = true
		case "INSERT", "OR", "ROLLBACK", "DELETE":
		default:
			return ""
		}
	}
	return ""
}
