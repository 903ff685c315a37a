package registry

import (
	"context"
	"database/sql"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// FirstUses returns when each of the idempotency keys was first used, if it is still kept.
func (l *Ledger) FirstUses(ctx context.Context, keys [][]byte) (map[[32]byte]time.Time, error) {
	uses := make(map[[32]byte]time.Time, len(keys))
	err := database.EachIn(ctx, l.db, func(rows *sql.Rows) error {
		var key [32]byte
		var first time.Time
		err := rows.Scan(hashColumn{&key}, database.Time(&first))
		uses[key] = first
		return err
	}, "SELECT key, created FROM idempotency WHERE key IN", keys)
	return uses, err
}

// IdempotencyLifetime is how long an idempotency key is kept, at the least.
const IdempotencyLifetime = idempotencyLifetime
