package registry

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// End is where a ledger stands.
type End struct {
	Size int64
	// LastKey is the latest first use of an idempotency key in Unix microseconds, or 0.
	LastKey int64
}

// EndIn returns where the ledger stands in q.
func EndIn(ctx context.Context, q database.Querier) (end End, err error) {
	const query = `SELECT COALESCE((SELECT MAX(seq) FROM claims), 0),
		COALESCE((SELECT MAX(created) FROM idempotency), 0)`
	_, err = database.Row(ctx, q, query)(&end.Size, &end.LastKey)
	return end, err
}

// TreeHashIn returns the root of the log over the first size claims in q.
func TreeHashIn(ctx context.Context, q database.Querier, size int64) (tlog.Hash, error) {
	return tlog.TreeHash(size, hashReader(ctx, q))
}

// CopyOut writes want from a snapshot, and returns what it wrote.
//
// With maxBytes > 0 it stops after the claim that passes that size. If that leaves claims out, it lowers To,
// and KeysTo to that claim's arrival. It also lowers KeysFrom to just before the earliest arrival of its claims,
// so that a clock that was set back loses no key.
func CopyOut(ctx context.Context, q database.Querier, w io.Writer, want Stretch, maxBytes int) (Stretch, error) {
	out := newStretchWriter(w, want.From)
	wrote, err := copyClaimsOut(ctx, q, out, want, maxBytes)
	if err != nil {
		return Stretch{}, err
	}
	if err := copyKeysOut(ctx, q, out, wrote); err != nil {
		return Stretch{}, err
	}
	return wrote, out.end()
}

// claimsPerRead bounds what PostgreSQL sends in vain when a stretch ends early.
const claimsPerRead = 4096

var errStretchFull = errors.New("the stretch is full")

func copyClaimsOut(
	ctx context.Context, q database.Querier, out *stretchWriter, want Stretch, maxBytes int,
) (Stretch, error) {
	wrote := want
	wrote.To = want.From
	missing := func() error { return fmt.Errorf("the ledger cannot be copied: it lacks claim %d", wrote.To+1) }

	var c copiedClaim
	var text, sigHash, contentHash sql.RawBytes
	columns := []any{&c.seq, &c.ingested, (*int64)(&c.asker), &text, &sigHash, &contentHash}
	scan := func(rows *sql.Rows) error {
		if err := rows.Scan(columns...); err != nil {
			return err
		}
		if c.seq != wrote.To+1 {
			return missing()
		}
		c.text = text
		copy(c.sigHash[:], sigHash)
		copy(c.contentHash[:], contentHash)
		if err := out.claim(&c); err != nil {
			return err
		}

		wrote.To = c.seq
		wrote.KeysFrom = min(wrote.KeysFrom, c.ingested-1)
		if maxBytes > 0 && out.size > maxBytes && wrote.To < want.To {
			wrote.KeysTo = min(wrote.KeysTo, c.ingested)
			return errStretchFull
		}
		return nil
	}

	const query = `SELECT seq, ingested, asker, body,
		CASE WHEN body IS NULL THEN sig_hash END, CASE WHEN body IS NULL THEN content_hash END
		FROM claims WHERE seq > ? AND seq <= ? ORDER BY seq`
	for wrote.To < want.To {
		upTo := min(want.To, wrote.To+claimsPerRead)
		err := database.Each(ctx, q, scan, query, wrote.To, upTo)
		switch {
		case errors.Is(err, errStretchFull):
			return wrote, nil
		case err != nil:
			return wrote, err
		case wrote.To < upTo:
			return wrote, missing()
		}
	}
	return wrote, nil
}

func copyKeysOut(ctx context.Context, q database.Querier, out *stretchWriter, stretch Stretch) error {
	var k copiedKey
	columns := []any{hashColumn{&k.Key}, hashColumn{&k.Request}, &k.seq, &k.created, &k.erased}
	scan := func(rows *sql.Rows) error {
		if err := rows.Scan(columns...); err != nil {
			return err
		}
		return out.key(&k)
	}
	const query = `SELECT key, request, idempotency.seq, created, erasures.seq IS NOT NULL
		FROM idempotency LEFT JOIN erasures ON erasures.seq = idempotency.seq
		WHERE created > ? AND created <= ? ORDER BY created, key`
	return database.Each(ctx, q, scan, query, stretch.KeysFrom, stretch.KeysTo)
}
