package registry

import (
	"context"
	"database/sql"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// No index is by key, as every claim would pay for it. But a key signs for one stretch of the
// ledger, so knowing each key's stretch makes a listing by key about as cheap as any other.

// keySpan is the sequence numbers and timestamps outside of which a key has no claim.
type keySpan struct{ first, last, earliest, latest int64 }

// keySpans is read from the ledger when a listing first needs it, and extended by later ones.
type keySpans struct {
	// turn guards the rest. It is a channel so that a query can give up waiting.
	turn chan struct{}
	// read is the last sequence number that spans covers.
	read int64
	// Keys that share a bucket share a span. That bounds the memory, and costs only time.
	spans map[int64]keySpan
}

const spanBuckets = 1 << 17

func newKeySpans() *keySpans {
	return &keySpans{turn: make(chan struct{}, 1), spans: map[int64]keySpan{}}
}

// find reports false for a key without claims. What it has read is kept even if ctx ends.
func (k *keySpans) find(ctx context.Context, q database.Querier, fingerprint string) (keySpan, bool, error) {
	select {
	case k.turn <- struct{}{}:
		defer func() { <-k.turn }()
	case <-ctx.Done():
		return keySpan{}, false, ctx.Err()
	}

	size, err := SizeIn(ctx, q)
	if err != nil {
		return keySpan{}, false, err
	}
	k.read = min(k.read, size) // a failover may have cut the ledger short
	for k.read < size {
		upTo := min(size, k.read+blockSize)
		if err := k.extend(ctx, q, upTo); err != nil {
			return keySpan{}, false, err
		}
		k.read = upTo
	}
	span, found := k.spans[shortKey(fingerprint)%spanBuckets]
	return span, found, nil
}

func (k *keySpans) extend(ctx context.Context, q database.Querier, upTo int64) error {
	add := func(rows *sql.Rows) error {
		var key int64
		var span keySpan
		if err := rows.Scan(&key, &span.first, &span.last, &span.earliest, &span.latest); err != nil {
			return err
		}
		if known, found := k.spans[key%spanBuckets]; found {
			span.first = min(span.first, known.first)
			span.last = max(span.last, known.last)
			span.earliest = min(span.earliest, known.earliest)
			span.latest = max(span.latest, known.latest)
		}
		k.spans[key%spanBuckets] = span
		return nil
	}
	const query = `SELECT signer_key, MIN(seq), MAX(seq), MIN(ts), MAX(ts) FROM claims
		WHERE seq > ? AND seq <= ? GROUP BY signer_key`
	return database.Each(ctx, q, add, query, k.read, upTo)
}

// within narrows a query to a key's span.
func (q Query) within(span keySpan) Query {
	q.first = max(q.first, span.first)
	q.last = min(q.last, span.last)
	q.after = max(q.after, span.earliest-1)
	if span.latest < q.before {
		q.before = span.latest + 1
	}
	return q
}
