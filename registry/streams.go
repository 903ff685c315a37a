package registry

import (
	"cmp"
	"context"
	"strconv"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// streamName identifies a stream: the claims of one type from one domain.
type streamName struct{ domain, claimType string }

const (
	maxCachedStreams = 50_000
	// maxIndexedType is part of the stored format. A longer type is kept in a column without an index.
	maxIndexedType = 1024
	// wholeType is SQL for a stream's type, whatever its length.
	wholeType = "COALESCE(long_type, type)"
)

// typeIs returns an SQL condition on streams, which takes the type as its argument.
func typeIs(claimType string) string {
	if len(claimType) > maxIndexedType {
		return wholeType + " = ?"
	}
	return "type = ?"
}

// findStream returns the number of a stream, or 0 if there is none yet.
func (c *commit) findStream(ctx context.Context, name streamName) (int64, error) {
	if id := cmp.Or(c.ledger.streams[name], c.streams[name]); id != 0 {
		return id, nil
	}
	query := "SELECT id FROM streams WHERE domain = ? AND " + typeIs(name.claimType)
	id, err := database.Value[int64](ctx, c.tx, query, name.domain, name.claimType)
	if id != 0 {
		c.streams[name] = id
	}
	return id, err
}

func (c *commit) createStream(ctx context.Context, name streamName) (int64, error) {
	id, err := database.Value[int64](ctx, c.tx, "SELECT COALESCE(MAX(id), 0) + 1 FROM streams")
	if err != nil {
		return 0, err
	}
	indexed := name.claimType
	var long *string
	if len(name.claimType) > maxIndexedType {
		indexed = "#" + strconv.FormatInt(id, 10) // no type has a #
		long = &name.claimType
	}
	c.streams[name] = id
	const insert = "INSERT INTO streams (id, domain, type, long_type) VALUES (?, ?, ?, ?)"
	return id, c.tx.Exec(ctx, insert, id, name.domain, indexed, long)
}

// rememberStreams caches the streams of a transaction that has committed.
func (l *Ledger) rememberStreams(streams map[streamName]int64) {
	if len(l.streams) > maxCachedStreams {
		clear(l.streams)
	}
	for name, id := range streams {
		if len(name.claimType) <= maxIndexedType { // or the cache could take gigabytes
			l.streams[name] = id
		}
	}
}
