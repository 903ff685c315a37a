package registry

import (
	"context"
	"database/sql"
	"encoding/binary"
	"errors"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/runs"
)

// The database indexes only what arrives in order. Whatever is found by a hash is in package runs.

type indexes struct{ ids, subjects, requests, retractions *runs.Index }

func newIndexes(db *database.DB, sizes runs.Sizes) indexes {
	return indexes{
		ids:         runs.New(db, hashSource("ids", "seq", "sig_hash", "ingested", "claims"), sizes),
		subjects:    runs.New(db, subjectSource, sizes),
		requests:    runs.New(db, hashSource("requests", "id", "key", "created", "idempotency"), sizes),
		retractions: runs.New(db, hashSource("retractions", "id", "target", "seq", "retractions"), sizes),
	}
}

func (x indexes) forget() {
	for _, index := range []*runs.Index{x.ids, x.subjects, x.requests, x.retractions} {
		index.Forget()
	}
}

// keyOf is as much of a hash as an index keeps. The row has the rest.
func keyOf(hash []byte) uint64 { return binary.BigEndian.Uint64(hash) }

func hashSource(name, rowColumn, hashColumn, stampColumn, table string) runs.Source {
	query := "SELECT " + rowColumn + ", " + hashColumn + ", " + stampColumn + " FROM " + table +
		" WHERE " + rowColumn + " >= ? ORDER BY " + rowColumn + " LIMIT ?"
	read := func(ctx context.Context, q database.Querier, from int64, limit int) ([]runs.Entry, error) {
		var hash sql.RawBytes
		return database.All(ctx, q, func(rows *sql.Rows, e *runs.Entry) error {
			if err := rows.Scan(&e.Row, &hash, &e.Stamp); err != nil {
				return err
			}
			if len(hash) < 8 {
				return errDamagedHash
			}
			e.Key = keyOf(hash)
			return nil
		}, query, from, limit)
	}
	return runs.Source{Name: name, Read: read}
}

var subjectSource = runs.Source{Name: "subjects", Lists: true, Read: readSubjects}

func readSubjects(ctx context.Context, q database.Querier, from int64, limit int) ([]runs.Entry, error) {
	var key int64
	return database.All(ctx, q, func(rows *sql.Rows, e *runs.Entry) error {
		err := rows.Scan(&e.Row, &key, &e.Time, &e.Group, &e.Stamp)
		e.Key = uint64(key)
		return err
	}, "SELECT seq, subject_key, ts, stream, ingested FROM claims WHERE seq >= ? ORDER BY seq LIMIT ?", from, limit)
}

func rowsOfEntries(entries []runs.Entry) []int64 {
	rows := make([]int64, len(entries))
	for i, e := range entries {
		rows[i] = e.Row
	}
	return rows
}

// indexed runs something that uses the indexes, after building them if that is needed. It takes no transaction.
func (l *Ledger) indexed(ctx context.Context, use func() error) error {
	if err := use(); !errors.Is(err, runs.ErrBehind) {
		return err
	}
	if l.catchingUp.Load() > 0 {
		return errCatchingUp
	}
	if err := l.CatchUp(ctx, func(int64, int64) {}); err != nil {
		return err
	}
	return use()
}

var errCatchingUp = httpapi.Unavailable("OVERLOADED", 5*time.Second,
	"the claims are being indexed after an upgrade or a restore; the log shows how far that is")

// CatchUp indexes what a migration or a restore has left unindexed, in short transactions of which none is lost
// to an interruption. It costs a few small queries where there is nothing to do. Otherwise it tells progress how
// many of the claims are done, at least once before it begins.
func (l *Ledger) CatchUp(ctx context.Context, progress func(done, total int64)) error {
	size, err := l.Size(ctx)
	if err != nil {
		return err
	}
	if err := l.findOlderRetractions(ctx); err != nil {
		return err
	}
	behind, err := l.indexesBehind(ctx)
	if err != nil {
		return err
	}
	spanned, err := lastSpanned(ctx, l.db)
	if err != nil || len(behind) == 0 && size-spanned < 2*spanInterval {
		return err
	}

	l.catchingUp.Add(1)
	defer l.catchingUp.Add(-1)

	// They take turns, so that the claims which one has read are still cached for the next.
	var done int64
	for len(behind) > 0 || spanned < size {
		progress(done, size)
		done = size
		for index := range behind {
			indexed, more, err := index.CatchUp(ctx)
			if err != nil {
				return err
			}
			if !more {
				delete(behind, index)
			} else if index == l.index.ids || index == l.index.subjects {
				done = min(done, indexed)
			}
		}
		if spanned < done {
			spanned, err = l.catchUpSpans(ctx, done)
		}
		if err != nil {
			return err
		}
		done = min(done, spanned)
	}
	progress(size, size)
	return nil
}

func (l *Ledger) indexesBehind(ctx context.Context) (map[*runs.Index]bool, error) {
	const claims = "SELECT 1, COALESCE(MAX(seq), 0) FROM claims"
	ends := func(table string) string {
		return "SELECT COALESCE((SELECT MIN(id) FROM " + table + "), 1), COALESCE((SELECT MAX(id) FROM " + table + "), 0)"
	}
	behind := map[*runs.Index]bool{}
	for index, query := range map[*runs.Index]string{
		l.index.ids:         claims,
		l.index.subjects:    claims,
		l.index.requests:    ends("idempotency"),
		l.index.retractions: ends("retractions"),
	} {
		var first, last int64
		if _, err := database.Row(ctx, l.db, query)(&first, &last); err != nil {
			return nil, err
		}
		is, err := index.IsBehind(ctx, first, last)
		if err != nil {
			return nil, err
		}
		if is {
			behind[index] = true
		}
	}
	return behind, nil
}

// growth is what a commit adds to one index.
type growth struct {
	index   *runs.Index
	entries []runs.Entry
	// offset sets apart the commits in which the indexes work.
	offset float64
}

func (c *commit) growths() []growth {
	x := c.ledger.index
	return []growth{
		{index: x.ids, entries: c.newIDs},
		{index: x.subjects, entries: c.newSubjects, offset: 0.5},
		{index: x.requests, entries: c.newRequests, offset: 0.25},
		{index: x.retractions, entries: c.newRetractions, offset: 0.75},
	}
}

// advanceIndexes must come before the commit's rows are written.
func (c *commit) advanceIndexes(ctx context.Context) error {
	for _, g := range c.growths() {
		if len(g.entries) == 0 {
			continue
		}
		if err := g.index.Advance(ctx, c.tx, g.entries[0].Row-1, g.entries[len(g.entries)-1].Row, g.offset); err != nil {
			return err
		}
	}
	if n := len(c.newIDs); n > 0 && (c.newIDs[0].Row-1)/spanInterval != c.last.seq/spanInterval {
		_, err := extendSpans(ctx, c.tx, c.newIDs[0].Row-1)
		return err
	}
	return nil
}
