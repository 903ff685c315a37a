package database

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// Rows is some rows of one table. A value is an int64, a string, a []byte or nil,
// on either engine.
type Rows struct {
	Table   string
	Columns []string
	Values  []any // row after row
}

// Count returns the number of rows.
func (r Rows) Count() int { return len(r.Values) / len(r.Columns) }

// tables lists everything that an installation is. A test holds it against the schema.
var tables = []string{
	"secrets", "domains", "keys", "key_events", "tokens", "streams", "claims", "blocks", "erasures", "idempotency",
	"log_hashes", "seen_keys", "seen_domains", "forwards", "refusals", "mirrors",
}

// Export passes on every row of every table, a few at a time.
func Export(ctx context.Context, q Querier, emit func(Rows) error) error {
	const rowsAtATime = 256
	for _, table := range tables {
		chunk := Rows{Table: table}
		err := Each(ctx, q, func(rows *sql.Rows) (err error) {
			if chunk.Columns, err = rows.Columns(); err != nil {
				return err
			}
			row, targets := make([]any, len(chunk.Columns)), make([]any, len(chunk.Columns))
			for i := range row {
				targets[i] = &row[i]
			}
			err = rows.Scan(targets...)
			if chunk.Values = append(chunk.Values, row...); err == nil && chunk.Count() == rowsAtATime {
				err, chunk.Values = emit(chunk), nil
			}
			return err
		}, "SELECT * FROM "+table)
		if err == nil && len(chunk.Values) > 0 {
			err = emit(chunk)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

var columnName = regexp.MustCompile(`^[a-z_]+$`)

// Import adds exported rows. They may come from a file, so their names are checked.
func (tx *Tx) Import(ctx context.Context, rows Rows) error {
	if !slices.Contains(tables, rows.Table) || len(rows.Columns) == 0 || len(rows.Values)%len(rows.Columns) != 0 ||
		slices.ContainsFunc(rows.Columns, func(name string) bool { return !columnName.MatchString(name) }) {
		return fmt.Errorf("the rows of %.40q are malformed", rows.Table)
	}
	return tx.Insert(ctx, rows.Table+" ("+strings.Join(rows.Columns, ", ")+")", len(rows.Columns), rows.Values)
}

// ErrNotEmpty means that a database already holds an installation.
var ErrNotEmpty = errors.New("the database already holds an installation, and is left as it is")

// CheckEmpty fails with [ErrNotEmpty] once a database has been given a master key.
func CheckEmpty(ctx context.Context, q Querier) error {
	used, err := Value[bool](ctx, q, "SELECT 1 FROM secrets LIMIT 1")
	if used {
		return ErrNotEmpty
	}
	return err
}

// MoveTo copies a SQLite installation into an empty database, in one transaction.
//
// First it makes the source refuse all writes for good. A daemon still running
// on it could otherwise acknowledge claims that the copy lacks, and fork the log.
func (db *DB) MoveTo(ctx context.Context, target *DB, progress func(rows int)) error {
	if err := CheckEmpty(ctx, target); err != nil {
		return err
	}
	alreadyFrozen, err := db.frozen(ctx)
	if err != nil {
		return err
	}
	if err := db.freeze(ctx, "CREATE TRIGGER IF NOT EXISTS moved_%s_%s BEFORE %[2]s ON %[1]s BEGIN SELECT RAISE(ABORT, '"+errMoved.Error()+"'); END"); err != nil {
		return err
	}
	copied := false
	err = target.Write(ctx, func(tx *Tx) error {
		if err := CheckEmpty(ctx, tx); err != nil {
			return err
		}
		err := Export(ctx, db, func(rows Rows) error {
			progress(rows.Count())
			return tx.Import(ctx, rows)
		})
		copied = err == nil
		return err
	})
	// After a failed commit the copy may exist, so the source stays frozen; a second run settles it.
	if err != nil && !copied && !alreadyFrozen {
		return errors.Join(err, db.freeze(context.WithoutCancel(ctx), "DROP TRIGGER moved_%s_%s"))
	}
	return err
}

var errMoved = errors.New("this SQLite database has been moved to PostgreSQL; set database in the settings")

// freeze runs a statement for each table and kind of write.
func (db *DB) freeze(ctx context.Context, format string) error {
	return db.Write(ctx, func(tx *Tx) error {
		for _, table := range tables {
			for _, write := range []string{"INSERT", "UPDATE", "DELETE"} {
				if err := tx.Exec(ctx, fmt.Sprintf(format, table, write)); err != nil {
					return err
				}
			}
		}
		return nil
	})
}

func (db *DB) frozen(ctx context.Context) (bool, error) {
	if db.IsPostgres() {
		return false, nil
	}
	return Value[bool](ctx, db, "SELECT 1 FROM sqlite_master WHERE name = 'moved_claims_INSERT'")
}

// CheckInUse fails for a database that has been moved.
func (db *DB) CheckInUse(ctx context.Context) error {
	frozen, err := db.frozen(ctx)
	if frozen {
		return fmt.Errorf(`%w, or finish an interrupted move with "mir-keyd migrate"`, errMoved)
	}
	return err
}
