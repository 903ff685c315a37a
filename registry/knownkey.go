package registry

import (
	"context"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// KnowsKey reports whether a claim is stored under an idempotency key, whatever its request was.
func (l *Ledger) KnowsKey(ctx context.Context, idempotency *Idempotency) (bool, error) {
	count, err := database.Value[int64](ctx, l.db, "SELECT COUNT(*) FROM idempotency WHERE key = ?", idempotency.Key[:])
	return count > 0, err
}
