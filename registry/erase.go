package registry

import (
	"cmp"
	"context"
	"database/sql"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

const addErasure = "INSERT INTO erasures (seq, at, reason) VALUES (?, ?, ?) ON CONFLICT (seq) DO NOTHING"

// Erase removes a claim's content for good and keeps the reason. Its hashes stay,
// as the log's leaf and so that the claim is not taken again. It reports false
// for a claim that was erased before.
func (l *Ledger) Erase(ctx context.Context, id, reason string) (bool, error) {
	records, err := l.lookUp(ctx, id)
	if err != nil || records[0] == nil {
		return false, cmp.Or(err, servable(nil))
	}
	seq := records[0].Seq

	const wipeClaim = `UPDATE claims SET body = NULL, subject = NULL, subject_key = 0, signer_key = 0,
		stream = 0, ts = 0 WHERE seq = ?`
	var changed int64
	err = l.db.Write(ctx, func(tx *database.Tx) (err error) {
		changed, err = tx.Change(ctx, addErasure, seq, database.Micros(l.now()), reason)
		if err != nil {
			return err
		}
		if err := tx.Exec(ctx, wipeClaim, seq); err != nil {
			return err
		}
		if err := tx.NeedScrub(ctx); err != nil {
			return err
		}
		return tx.Exec(ctx, "DELETE FROM refusals WHERE seq = ?", seq)
	})
	l.db.Scrub()
	return changed > 0, err
}

// Erasure is the note that stays when a claim is erased.
type Erasure struct {
	ClaimID string    `json:"claimId"`
	At      time.Time `json:"erasedAt"`
	Reason  string    `json:"reason"`
}

// Erasures returns every erasure, oldest first.
func (l *Ledger) Erasures(ctx context.Context) ([]Erasure, error) {
	return database.All(ctx, l.db, func(rows *sql.Rows, e *Erasure) error {
		var record Record
		err := rows.Scan(hashColumn{&record.SigHash}, database.Time(&e.At), &e.Reason)
		e.ClaimID = record.ID()
		return err
	}, "SELECT (SELECT sig_hash FROM claims WHERE claims.seq = erasures.seq), at, reason FROM erasures ORDER BY at")
}
