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
var tables = migrations.tables()

// Tables returns the name of every table.
func Tables() []string { return slices.Clone(tables) }

// Export passes on every row of some tables, a few at a time.
func Export(ctx context.Context, q Querier, tables []string, emit func(Rows) error) error {
	for _, table := range tables {
		if err := exportTable(ctx, q, table, emit); err != nil {
			return err
		}
	}
	return nil
}

func exportTable(ctx context.Context, q Querier, table string, emit func(Rows) error) error {
	const rowsAtATime = 256
	chunk := Rows{Table: table}
	err := Each(ctx, q, func(rows *sql.Rows) error {
		if err := chunk.scan(rows); err != nil {
			return err
		}
		if chunk.Count() < rowsAtATime {
			return nil
		}
		full := chunk
		chunk.Values = nil
		return emit(full)
	}, "SELECT * FROM "+table)
	if err != nil || len(chunk.Values) == 0 {
		return err
	}
	return emit(chunk)
}

// scan appends the current row.
func (r *Rows) scan(rows *sql.Rows) error {
	columns, err := rows.Columns()
	if err != nil {
		return err
	}
	row := make([]any, len(columns))
	targets := make([]any, len(columns))
	for i := range row {
		targets[i] = &row[i]
	}
	if err := rows.Scan(targets...); err != nil {
		return err
	}
	r.Columns = columns
	r.Values = append(r.Values, row...)
	return nil
}

var columnName = regexp.MustCompile(`^[a-z_][a-z0-9_]*$`)

func (r Rows) wellFormed() bool {
	for _, name := range r.Columns {
		if !columnName.MatchString(name) {
			return false
		}
	}
	return len(r.Columns) > 0 && len(r.Values)%len(r.Columns) == 0
}

// Import adds rows that were exported under this program's schema.
func (tx *Tx) Import(ctx context.Context, rows Rows) error { return tx.importInto(ctx, tables, rows) }

// importInto adds rows to one of the known tables. They may come from a file, so their names are checked.
func (tx *Tx) importInto(ctx context.Context, known []string, rows Rows) error {
	if !slices.Contains(known, rows.Table) || !rows.wellFormed() {
		return fmt.Errorf("the rows of %.40q are malformed", rows.Table)
	}
	for i, value := range rows.Values {
		if blob, isBlob := value.([]byte); isBlob && blob == nil { // which is how an empty one is read, and not NULL
			rows.Values[i] = []byte{}
		}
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
	refuse := "CREATE TRIGGER IF NOT EXISTS moved_%s_%s BEFORE %[2]s ON %[1]s " +
		"BEGIN SELECT RAISE(ABORT, '" + errMoved.Error() + "'); END"
	if err := db.freeze(ctx, refuse); err != nil {
		return err
	}
	copied := false
	err = target.Write(ctx, func(tx *Tx) error {
		if err := CheckEmpty(ctx, tx); err != nil {
			return err
		}
		err := Export(ctx, db, tables, func(rows Rows) error {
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
	return db.Write(ctx, func(tx *Tx) error { return tx.forEachWrite(ctx, tables, format) })
}

// forEachWrite runs a statement whose format takes a table and a kind of write.
func (tx *Tx) forEachWrite(ctx context.Context, tables []string, format string) error {
	for _, table := range tables {
		for _, write := range []string{"INSERT", "UPDATE", "DELETE"} {
			if err := tx.Exec(ctx, fmt.Sprintf(format, table, write)); err != nil {
				return err
			}
		}
	}
	return nil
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
