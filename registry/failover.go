package registry

import (
	"context"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// On PostgreSQL, a failover can take back claims that could be read: those that the standby did not have.

// lastClaim identifies the end of the ledger as one commit left it.
type lastClaim struct{ seq, ingested int64 }

const selectIngested = "SELECT ingested FROM claims WHERE seq = ?"

// readLastClaim returns the end of the ledger, and drops the writer's caches if the end that
// they were made at is no longer in it.
func (l *Ledger) readLastClaim(ctx context.Context, tx *database.Tx) (last lastClaim, err error) {
	const query = "SELECT seq, ingested FROM claims ORDER BY seq DESC LIMIT 1"
	_, err = database.Row(ctx, tx, query)(&last.seq, &last.ingested)
	l.hasCompany = last != l.last
	if err != nil || last == l.last || l.last.seq == 0 {
		return last, err
	}
	ingested, err := database.Value[int64](ctx, tx, selectIngested, l.last.seq)
	if err != nil {
		return last, err
	}
	if ingested != l.last.ingested {
		clear(l.streams)
		l.frontier = frontier{}
		l.index.forget()
	}
	return last, nil
}

// awaitStandby returns once the claims up to seq will outlast a failover. Whatever vouches for
// a claim that it has only read must call it: a checkpoint, or the answer that a claim is known.
func (l *Ledger) awaitStandby(ctx context.Context, seq int64) error {
	if seq <= l.confirmed.Load() {
		return nil
	}
	err := l.db.AwaitStandby(ctx)
	if err == nil {
		l.confirmed.Store(seq) // a race may lower it, which only costs another wait
	}
	return err
}
