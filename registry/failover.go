package registry

import (
	"context"
	"database/sql"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// On PostgreSQL, a failover can take back claims that could be read: those that the standby did not have.

// lastClaim identifies the end of the ledger as one commit left it.
type lastClaim struct{ seq, ingested int64 }

// readLastClaim returns the end of the ledger, and drops the writer's caches if the end that
// they were made at is no longer in it.
func (l *Ledger) readLastClaim(ctx context.Context, tx *database.Tx) (last lastClaim, err error) {
	kept := l.last.seq == 0
	scan := func(rows *sql.Rows) error {
		err := rows.Scan(&last.seq, &last.ingested)
		kept = kept || last == l.last
		return err
	}
	const query = "SELECT seq, ingested FROM claims WHERE seq IN (?, (SELECT MAX(seq) FROM claims)) ORDER BY seq"
	if err := database.Each(ctx, tx, scan, query, l.last.seq); err != nil {
		return last, err
	}
	if !kept {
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
