package registry

import (
	"context"
	"math"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// No index orders claims by arrival within a range of timestamps. But claims mostly
// arrive in order of time, so the range of each block says where not to look.

// blockSize is part of the stored format.
const blockSize = 8192

type block struct{ number, earliest, latest int64 }

func extendBlocks(blocks []block, record *Record) []block {
	number := record.Seq / blockSize
	if n := len(blocks); n > 0 && blocks[n-1].number == number {
		last := &blocks[n-1]
		last.earliest = min(last.earliest, record.timestamp)
		last.latest = max(last.latest, record.timestamp)
		return blocks
	}
	return append(blocks, block{number: number, earliest: record.timestamp, latest: record.timestamp})
}

func saveBlocks(ctx context.Context, tx *database.Tx, blocks []block) error {
	const upsert = `INSERT INTO blocks (block, earliest, latest) VALUES (?, ?, ?) ON CONFLICT (block) DO UPDATE SET
		earliest = CASE WHEN excluded.earliest < blocks.earliest THEN excluded.earliest ELSE blocks.earliest END,
		latest = CASE WHEN excluded.latest > blocks.latest THEN excluded.latest ELSE blocks.latest END`
	for _, b := range blocks {
		if err := tx.Exec(ctx, upsert, b.number, b.earliest, b.latest); err != nil {
			return err
		}
	}
	return nil
}

// span returns the sequence numbers outside of which no claim matches a query.
func (l *Ledger) span(ctx context.Context, q Query) (first, last int64, err error) {
	anyTime := q.after == math.MinInt64 && q.before == math.MaxInt64
	if !q.byArrival() || q.subject != "" || anyTime {
		return 0, math.MaxInt64, nil
	}

	const query = `SELECT COALESCE(MIN(block), 0), COALESCE(MAX(block), -1)
		FROM blocks WHERE latest > ? AND earliest < ?`
	_, err = database.Row(ctx, l.db, query, q.after, q.before)(&first, &last)
	return first * blockSize, (last+1)*blockSize - 1, err
}
