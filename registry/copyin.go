package registry

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// IsLedgerTable reports whether [CopyIn] rebuilds a table.
func IsLedgerTable(name string) bool {
	tables := []string{"claims", "streams", "blocks", "key_spans", "log_hashes", "idempotency", "asked", "retractions"}
	return slices.Contains(tables, name) || strings.HasPrefix(name, "index_")
}

// CopyIn fills an empty ledger inside tx from what [CopyOut] wrote. It does not verify signatures, and leaves
// the indexes to [Ledger.CatchUp].
//
// each calls add with each stretch's bytes, in order. add reads them to their end, in another goroutine.
// progress gets the number of claims stored since its last call. After an error, tx must not commit.
//
// The other tables must be filled already. A claim that is listed in erasures is stored as erased, and
// whatever they say of claims beyond the ledger's end is removed.
func CopyIn(
	ctx context.Context, db *database.DB, tx *database.Tx,
	progress func(claims int), each func(add func(io.Reader) error) error,
) error {
	size, err := SizeIn(ctx, tx)
	if err != nil {
		return err
	}
	if size > 0 {
		return errors.New("the ledger already holds claims; restore into an empty database")
	}
	bulk, err := db.StartBulk(ctx, tx, "claims", "idempotency")
	if err != nil {
		return err
	}
	if err := bulk.Scratch(ctx, "copied_keys", "idempotency"); err != nil {
		return err
	}

	in := loader{ledger: NewLedger(db, time.Now), tx: tx, progress: progress}
	if err := each(func(r io.Reader) error { return in.addStretch(ctx, r) }); err != nil {
		return err
	}
	if err := in.finish(ctx); err != nil {
		return err
	}
	return bulk.Finish(ctx)
}

// loader stores stretches. Its ledger serves only to carry the tree and the streams from one part to the next.
type loader struct {
	ledger      *Ledger
	tx          *database.Tx
	progress    func(claims int)
	retractions int64
}

func (in *loader) size() int64 { return in.ledger.frontier.size }

// addStretch parses beside the inserts. Only the calling goroutine uses the transaction.
func (in *loader) addStretch(ctx context.Context, r io.Reader) error {
	stretch := newStretchReader(r)
	switch size := in.size(); {
	case stretch.err != nil:
		return fmt.Errorf("reading the copy of the ledger after claim %d: %w", size, stretch.err)
	case stretch.from > size:
		return fmt.Errorf("the copy of the ledger has a gap: claims %d to %d are missing", size+1, stretch.from)
	case stretch.from < size:
		return fmt.Errorf("the copy of the ledger has an overlap: claims %d to %d come again", stretch.from+1, size)
	}

	parsing, stop := context.WithCancel(ctx)
	defer stop()
	parts := make(chan part, partsAhead)
	var parser errgroup.Group
	parser.Go(func() error {
		defer close(parts)
		return parseStretch(parsing, stretch, parts)
	})
	for p := range parts {
		if err := in.store(ctx, p); err != nil {
			stop()
			_ = parser.Wait() // r is the caller's again only then
			return err
		}
	}
	if err := parser.Wait(); err != nil {
		return fmt.Errorf("reading the copy of the ledger after claim %d: %w", stretch.from, err)
	}
	return nil
}

func (in *loader) store(ctx context.Context, p part) error {
	if err := in.storeClaims(ctx, p.claims); err != nil {
		return err
	}
	expiry := database.Micros(in.ledger.now().Add(-IdempotencyLifetime))
	rows := make([]any, 0, len(p.keys)*4)
	for i := range p.keys {
		if k := &p.keys[i]; k.created >= expiry {
			rows = append(rows, k.Key[:], k.Request[:], k.seq, k.created)
		}
	}
	return in.tx.Insert(ctx, "copied_keys (key, request, seq, created)", 4, rows)
}

func (in *loader) storeClaims(ctx context.Context, claims []claimRow) error {
	if len(claims) == 0 {
		return nil
	}
	const query = "SELECT seq FROM erasures WHERE seq > ? AND seq <= ?"
	erasures, err := database.All(ctx, in.tx, database.Column[int64], query, in.size(), in.size()+int64(len(claims)))
	if err != nil {
		return err
	}

	c := in.ledger.newCommit()
	c.tx = in.tx
	c.frontier = in.ledger.frontier
	c.lastRetraction = in.retractions
	c.claimRows = make([]any, 0, len(claims)*claimColumns)
	for _, next := range claims {
		listed := slices.Contains(erasures, c.frontier.size+1)
		if err := in.insert(ctx, c, next, listed); err != nil {
			return err
		}
	}
	if err := c.writeClaims(ctx); err != nil {
		return err
	}
	in.ledger.remember(c)
	in.retractions = c.lastRetraction
	in.progress(len(claims))
	return nil
}

// insert stores a claim as erased if either the copy or the list of erasures says so.
func (in *loader) insert(ctx context.Context, c *commit, next claimRow, listed bool) error {
	if listed {
		c.insertErased(next)
		return nil
	}
	if next.record.Claim == nil { // the copy is newer than the list, and every erased claim must be on it
		c.insertErased(next)
		const reason = "unknown: the reason was lost in a restore"
		return in.tx.Exec(ctx, addErasure, next.record.Seq, database.Micros(in.ledger.now()), reason)
	}

	stream, err := c.findStream(ctx, next.stream)
	if stream == 0 && err == nil {
		stream, err = c.createStream(ctx, next.stream)
	}
	c.insert(next, stream)
	return err
}

// finish stores the keys, and removes what refers to claims that did not come: their numbers will be used again.
func (in *loader) finish(ctx context.Context) error {
	// Of a key's uses, the latest stays.
	const keepKeys = `INSERT INTO idempotency (id, key, request, seq, created)
		SELECT ROW_NUMBER() OVER (ORDER BY created, seq), key,
			CASE WHEN seq IN (SELECT seq FROM erasures) THEN ? ELSE request END, seq, created
		FROM (SELECT key, request, seq, created, ROW_NUMBER() OVER (PARTITION BY key ORDER BY created DESC) AS age
			FROM copied_keys WHERE seq BETWEEN 1 AND ?) AS uses WHERE age = 1`
	size := in.size()
	if err := in.tx.Exec(ctx, keepKeys, make([]byte, sha256.Size), size); err != nil {
		return err
	}
	if err := in.tx.Exec(ctx, "DELETE FROM erasures WHERE seq > ?", size); err != nil {
		return err
	}
	const dropRefusals = "DELETE FROM refusals WHERE seq > ? OR seq IN (SELECT seq FROM erasures)"
	if err := in.tx.Exec(ctx, dropRefusals, size); err != nil {
		return err
	}
	return in.tx.Exec(ctx, "UPDATE forwards SET sent = ? WHERE sent > ?", size, size)
}
