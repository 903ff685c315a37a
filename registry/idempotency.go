package registry

import (
	"context"
	"crypto/sha256"
	"database/sql"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/runs"
)

// IdempotencyLifetime is how long an idempotency key is kept, at the least. That is twice the day that is promised.
const IdempotencyLifetime = 48 * time.Hour

// firstUse is a row of the idempotency table.
type firstUse struct {
	Idempotency
	seq     int64
	created time.Time
}

// firstUses also returns the last row that the table has had.
func (l *Ledger) firstUses(ctx context.Context, q database.Querier, keys [][]byte) ([]firstUse, int64, error) {
	shortKeys := make([]uint64, len(keys))
	for i, key := range keys {
		shortKeys[i] = keyOf(key)
	}
	entries, last, err := l.index.requests.Find(ctx, q, shortKeys)
	if err != nil {
		return nil, 0, err
	}
	var uses []firstUse
	err = database.EachIn(ctx, q, func(rows *sql.Rows) error {
		var use firstUse
		err := rows.Scan(hashColumn{&use.Key}, hashColumn{&use.Request}, &use.seq, database.Time(&use.created))
		uses = append(uses, use)
		return err
	}, "SELECT key, request, seq, created FROM idempotency WHERE id IN", rowsOfEntries(entries))
	return uses, last, err
}

// FirstUses returns when each of the idempotency keys was first used, if it is still kept.
func (l *Ledger) FirstUses(ctx context.Context, keys [][]byte) (map[[32]byte]time.Time, error) {
	times := make(map[[32]byte]time.Time, len(keys))
	if len(keys) == 0 {
		return times, nil
	}
	uses, _, err := l.firstUses(ctx, l.db, keys)
	for _, use := range uses {
		times[use.Key] = use.created
	}
	return times, err
}

// replay is the request that first used an idempotency key, and the claim that it got.
type replay struct {
	request [32]byte
	record  *Record
}

func (c *commit) readReplays(ctx context.Context, keys [][]byte) error {
	if len(keys) == 0 {
		return nil
	}
	uses, last, err := c.ledger.firstUses(ctx, c.tx, keys)
	if err != nil {
		return err
	}
	c.lastRequest = last

	bySeq := map[int64]*Record{}
	for _, use := range uses {
		if bySeq[use.seq] == nil {
			bySeq[use.seq] = new(Record)
		}
		c.replays[use.Key] = replay{request: use.Request, record: bySeq[use.seq]}
	}
	records, err := recordsAt(ctx, c.tx, slices.Collect(maps.Keys(bySeq)))
	for _, record := range records {
		*bySeq[record.Seq] = record
	}
	return err
}

// bindIdempotencyKey has later uses of the entry's key, if it has one, answered with record.
func (c *commit) bindIdempotencyKey(entry *Entry, record *Record) {
	idempotency := entry.Idempotency
	if idempotency == nil {
		return
	}
	c.replays[idempotency.Key] = replay{request: idempotency.Request, record: record}
	c.lastRequest++
	c.newRequests = append(c.newRequests,
		runs.Entry{Key: keyOf(idempotency.Key[:]), Row: c.lastRequest, Stamp: database.Micros(c.now)})
	c.idempotencyRows = append(c.idempotencyRows,
		c.lastRequest, idempotency.Key[:], idempotency.Request[:], record.Seq, database.Micros(c.now))
}

// ForgetOldRequests drops expired idempotency keys, a few at a time, so that
// signing is never held up for long.
func (l *Ledger) ForgetOldRequests(ctx context.Context) error {
	const remove = "DELETE FROM idempotency WHERE id IN (SELECT id FROM idempotency WHERE created < ? LIMIT 500)"
	for more := true; more; {
		err := l.db.Write(ctx, func(tx *database.Tx) error {
			dropped, err := tx.Change(ctx, remove, database.Micros(l.now().Add(-IdempotencyLifetime)))
			if err != nil {
				return err
			}
			const oldest = "SELECT COALESCE(MIN(id), ?) FROM idempotency"
			first, err := database.Value[int64](ctx, tx, oldest, int64(math.MaxInt64))
			if err != nil {
				return err
			}
			more, err = l.index.requests.Expire(ctx, tx, first)
			more = more || dropped > 0
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// forgetRequests blanks the hashes of the requests that made some claims, since one would confirm a guess at the
// content. Only the time of its first use leads from a claim to its idempotency key.
func forgetRequests(ctx context.Context, tx *database.Tx, records []Record) error {
	const blank = `UPDATE idempotency SET request = ?
		WHERE created = ? AND EXISTS (SELECT 1 FROM erasures WHERE erasures.seq = idempotency.seq)`
	done := map[int64]bool{}
	for i := range records {
		created := database.Micros(records[i].IngestedAt)
		if done[created] {
			continue
		}
		done[created] = true
		if err := tx.Exec(ctx, blank, make([]byte, sha256.Size), created); err != nil {
			return err
		}
	}
	return nil
}
