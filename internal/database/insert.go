package database

import (
	"context"
	"fmt"
	"math/bits"
	"strings"
)

// Insert adds rows of width values each to a table, given as "name (columns)".
func (tx *Tx) Insert(ctx context.Context, table string, width int, values []any) error {
	return tx.InsertAs(ctx, table, repeat("?", width), values)
}

// InsertAs is [Tx.Insert] for rows of a form such as "?, NULL, ?". A constant costs less than a value.
func (tx *Tx) InsertAs(ctx context.Context, table, row string, values []any) error {
	width := strings.Count(row, "?")
	if tx.execLater != nil && len(values) > 0 {
		if source, arrays := asArrays(row, width, values); arrays != nil {
			return tx.Exec(ctx, tx.insertInto+table+" "+source, arrays...)
		}
	}
	for len(values) > 0 {
		// Powers of two keep the number of distinct statements small.
		rows := min(maxChunk, 1<<(bits.Len(uint(len(values)/width))-1))
		query := tx.insertInto + table + " VALUES " + repeat("("+row+")", rows)
		if err := tx.Exec(ctx, query, values[:rows*width]...); err != nil {
			return err
		}
		values = values[rows*width:]
	}
	return nil
}

// asArrays returns a PostgreSQL query for any number of rows, which takes an array for each column.
// It returns no arrays unless each column has only numbers or only bytes.
func asArrays(row string, width int, values []any) (query string, arrays []any) {
	for i := range width {
		cast := "bigint"
		if numbers := column[int64](values[i:], width); numbers != nil {
			arrays = append(arrays, numbers)
		} else if blobs := column[[]byte](values[i:], width); blobs != nil {
			arrays = append(arrays, blobs)
			cast = "bytea"
		} else {
			return "", nil
		}
		before, after, _ := strings.Cut(row, "?")
		query += fmt.Sprintf("%sunnest(?::%s[])", before, cast)
		row = after
	}
	return "SELECT " + query + row, arrays
}

// column returns the first of every width values, or nil if one of them is of another type.
func column[V int64 | []byte](values []any, width int) []V {
	list := make([]V, 0, len(values)/width+1)
	for i := 0; i < len(values); i += width {
		value, ok := values[i].(V)
		if !ok {
			return nil
		}
		list = append(list, value)
	}
	return list
}
