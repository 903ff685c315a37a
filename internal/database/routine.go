package database

import (
	"context"
	"reflect"
	"slices"
)

// maxExpected bounds the queries that are asked ahead, and so what a wrong guess can cost.
const maxExpected = 32

// question is a query with its arguments.
type question struct {
	query string
	args  []any
}

func (r question) is(other question) bool {
	return r.query == other.query && reflect.DeepEqual(r.args, other.args)
}

// Routine is a write that comes again and again, and mostly starts with the same queries. On PostgreSQL, those that
// its last two runs shared are asked in the round trip that takes the lock. So its queries must only read, and
// their arguments must never be changed. No answer outlasts its transaction.
//
// The zero value is ready for use, by one goroutine at a time.
type Routine struct{ last, expected []question }

// Expect adds a query that the next run will make, though the last did not.
func (r *Routine) Expect(query string, args ...any) {
	if read := (question{query: query, args: args}); !slices.ContainsFunc(r.expected, read.is) {
		r.expected = append(r.expected, read)
	}
}

// Write is [DB.Write].
func (r *Routine) Write(ctx context.Context, db *DB, fn func(*Tx) error) error {
	expected := r.expected
	r.expected = nil // and so it stays after a failure, which one of them may have caused
	if !db.IsPostgres() {
		return db.Write(ctx, fn)
	}

	var made []question
	err := db.write(ctx, expected, func(tx *Tx) error {
		tx.onRead = func(read question) {
			if len(made) < maxExpected && !slices.ContainsFunc(made, read.is) {
				made = append(made, read)
			}
		}
		return fn(tx)
	})
	if err != nil {
		return err
	}
	for _, read := range made {
		if slices.ContainsFunc(r.last, read.is) {
			r.expected = append(r.expected, read)
		}
	}
	r.last = made
	return nil
}
