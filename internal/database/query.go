package database

import (
	"context"
	"database/sql"
	"errors"
	"math/bits"
	"slices"
	"strings"
)

// Querier is a [DB] or a [Tx].
type Querier interface {
	Query(ctx context.Context, query string, args ...any) (*sql.Rows, error)
}

type executor interface {
	Querier
	exec(ctx context.Context, query string, args ...any) (sql.Result, error)
}

// Tx is an open transaction.
type Tx struct {
	executor
	// insertInto is how [Tx.Insert] starts a statement on this engine.
	insertInto string
	// scrubs is whether this engine has files to scrub.
	scrubs bool
	// onWrite, if set, is told of each statement that is not a query.
	onWrite func(statement string)
	// onRead, if set, is told of each query.
	onRead func(question)
	// execLater is set once statements are deferred.
	execLater func(query string, args ...any)
}

// Query implements [Querier].
func (tx *Tx) Query(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	if tx.onRead != nil {
		tx.onRead(question{query: query, args: args})
	}
	return tx.executor.Query(ctx, query, args...)
}

// Defer lets each later [Tx.Exec] and [Tx.Insert] wait for the next query or the commit, which saves its round trip
// to PostgreSQL. Its error then comes from there, and until then its arguments must not be changed.
func (tx *Tx) Defer() {
	if w, isPostgres := tx.executor.(*pgWrite); isPostgres {
		tx.execLater = w.execLater
	}
}

func (tx *Tx) noteWrite(statement string) {
	if tx.onWrite != nil {
		tx.onWrite(statement)
	}
}

// Exec runs a statement.
func (tx *Tx) Exec(ctx context.Context, query string, args ...any) error {
	tx.noteWrite(query)
	if tx.execLater != nil {
		tx.execLater(query, args...)
		return nil
	}
	_, err := tx.exec(ctx, query, args...)
	return err
}

// Change runs a statement and returns the number of rows changed.
func (tx *Tx) Change(ctx context.Context, query string, args ...any) (int64, error) {
	tx.noteWrite(query)
	result, err := tx.exec(ctx, query, args...)
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}

// maxChunk is how many rows or values go into one statement.
const maxChunk = 64

func repeat(item string, n int) string { return strings.Repeat(item+",", n-1) + item }

// Each calls scan for every row. scan must not query.
func Each(ctx context.Context, q Querier, scan func(*sql.Rows) error, query string, args ...any) error {
	rows, err := q.Query(ctx, query, args...)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		if err := scan(rows); err != nil {
			return err
		}
	}
	return rows.Err()
}

// EachIn is [Each] for a query that ends in "IN", with values as the list.
func EachIn[V any](ctx context.Context, q Querier, scan func(*sql.Rows) error, query string, values []V) error {
	for chunk := range slices.Chunk(values, maxChunk) {
		// Padding to a power of two, with the last value, keeps the number of distinct statements small.
		args := make([]any, 1<<bits.Len(uint(len(chunk)-1)))
		for i := range args {
			args[i] = chunk[min(i, len(chunk)-1)]
		}
		if err := Each(ctx, q, scan, query+" ("+repeat("?", len(args))+")", args...); err != nil {
			return err
		}
	}
	return nil
}

// All returns every row, as scan reads it. The result is never nil.
func All[T any](
	ctx context.Context, q Querier, scan func(*sql.Rows, *T) error, query string, args ...any,
) ([]T, error) {
	list := []T{}
	err := Each(ctx, q, func(rows *sql.Rows) error {
		var item T
		err := scan(rows, &item)
		list = append(list, item)
		return err
	}, query, args...)
	return list, err
}

// Column scans a row of one value, for [All].
func Column[T any](rows *sql.Rows, value *T) error { return rows.Scan(value) }

// Value returns the one value of the first row, or zero if there is no row.
func Value[T any](ctx context.Context, q Querier, query string, args ...any) (value T, err error) {
	_, err = Row(ctx, q, query, args...)(&value)
	return value, err
}

// Row returns a function that scans the first row and reports whether there was one.
func Row(ctx context.Context, q Querier, query string, args ...any) func(targets ...any) (bool, error) {
	return func(targets ...any) (found bool, err error) {
		rows, err := q.Query(ctx, query, args...)
		if err != nil {
			return false, err
		}
		found = rows.Next()
		if found {
			err = rows.Scan(targets...)
		}
		return found, errors.Join(err, rows.Err(), rows.Close())
	}
}

// session runs queries on a transaction or pool of database/sql.
type session struct {
	conn interface {
		QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
	}
	rebind func(string) string
}

func (s session) Query(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	return s.conn.QueryContext(ctx, s.rebind(query), args...)
}
