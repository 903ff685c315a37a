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
	if n := len(blocks); n > 0 && blocks[n-1].number == record.Seq/blockSize {
		last := &blocks[n-1]
		last.earliest, last.latest = min(last.earliest, record.timestamp), max(last.latest, record.timestamp)
		return blocks
	}
	return append(blocks, block{record.Seq / blockSize, record.timestamp, record.timestamp})
}

func saveBlocks(ctx context.Context, tx *database.Tx, blocks []block) error {
	for _, b := range blocks {
		if err := tx.Exec(ctx, `INSERT INTO blocks (block, earliest, latest) VALUES (?, ?, ?) ON CONFLICT (block) DO UPDATE SET
			earliest = CASE WHEN excluded.earliest < blocks.earliest THEN excluded.earliest ELSE blocks.earliest END,
			latest = CASE WHEN excluded.latest > blocks.latest THEN excluded.latest ELSE blocks.latest END`, b.number, b.earliest, b.latest); err != nil {
			return err
		}
	}
	return nil
}

// span returns the sequence numbers outside of which no claim matches a query.
func (l *Ledger) span(ctx context.Context, q Query) (first, last int64, err error) {
	if !q.byArrival() || q.subject != "" || q.after == math.MinInt64 && q.before == math.MaxInt64 {
		return 0, math.MaxInt64, nil
	}
	_, err = database.Row(ctx, l.db, "SELECT COALESCE(MIN(block), 0), COALESCE(MAX(block), -1) FROM blocks WHERE latest > ? AND earliest < ?",
		q.after, q.before)(&first, &last)
	return first * blockSize, (last+1)*blockSize - 1, err
}
