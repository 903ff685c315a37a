package registry

import (
	"context"
	"math"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// No index is by key, as every claim would pay for it. But a key signs for one stretch of the
// ledger, so knowing each key's stretch makes a listing by key about as cheap as any other.

// keySpan is the sequence numbers and timestamps outside of which a key has no claim.
type keySpan struct{ first, last, earliest, latest int64 }

const (
	// spanInterval is after how many claims the stored spans are extended. Later ones are read for each listing.
	spanInterval = 512
	maxSpanned   = 1 << 16
)

// lastSpanned is kept as the end of the span of key 0, which erased claims have.
func lastSpanned(ctx context.Context, q database.Querier) (int64, error) {
	return database.Value[int64](ctx, q, "SELECT last_seq FROM key_spans WHERE signer_key = 0")
}

// extendSpans takes in some of the claims up to a sequence number, and returns the last that is taken in.
func extendSpans(ctx context.Context, tx *database.Tx, upTo int64) (int64, error) {
	spanned, err := lastSpanned(ctx, tx)
	if err != nil || spanned >= upTo {
		return spanned, err
	}
	upTo = min(upTo, spanned+maxSpanned)
	const extend = `INSERT INTO key_spans (signer_key, first_seq, last_seq, earliest, latest)
		SELECT signer_key, MIN(seq), MAX(seq), MIN(ts), MAX(ts) FROM claims WHERE seq > ? AND seq <= ? GROUP BY signer_key
		ON CONFLICT (signer_key) DO UPDATE SET last_seq = excluded.last_seq,
		earliest = CASE WHEN excluded.earliest < key_spans.earliest THEN excluded.earliest ELSE key_spans.earliest END,
		latest = CASE WHEN excluded.latest > key_spans.latest THEN excluded.latest ELSE key_spans.latest END`
	if err := tx.Exec(ctx, extend, spanned, upTo); err != nil {
		return 0, err
	}
	const mark = `INSERT INTO key_spans (signer_key, first_seq, last_seq, earliest, latest) VALUES (0, 0, ?, 0, 0)
		ON CONFLICT (signer_key) DO UPDATE SET last_seq = excluded.last_seq`
	return upTo, tx.Exec(ctx, mark, upTo)
}

func (l *Ledger) catchUpSpans(ctx context.Context, upTo int64) (spanned int64, err error) {
	err = l.db.Write(ctx, func(tx *database.Tx) (err error) {
		spanned, err = extendSpans(ctx, tx, upTo)
		return err
	})
	return spanned, err
}

// spanOf reports false for a key without claims.
func spanOf(ctx context.Context, q database.Querier, fingerprint string) (span keySpan, found bool, err error) {
	spanned, err := lastSpanned(ctx, q) // first, as the stored spans only grow
	if err != nil {
		return span, false, err
	}
	const query = `SELECT COALESCE(MIN(first_seq), 0), COALESCE(MAX(last_seq), 0),
			COALESCE(MIN(earliest), 0), COALESCE(MAX(latest), 0)
		FROM (SELECT first_seq, last_seq, earliest, latest FROM key_spans WHERE signer_key = ?
		UNION ALL SELECT seq, seq, ts, ts FROM claims WHERE seq > ? AND seq < ? AND signer_key = ?) AS known`
	key := shortKey(fingerprint)
	_, err = database.Row(ctx, q, query, key, spanned, int64(math.MaxInt64), key)(
		&span.first, &span.last, &span.earliest, &span.latest)
	return span, span.last > 0, err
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
