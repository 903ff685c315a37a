package registry

import (
	"cmp"
	"context"
	"database/sql"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/runs"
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
	var erased []Record
	err = l.db.Write(ctx, func(tx *database.Tx) (err error) {
		erased, err = EraseIn(ctx, tx, []int64{records[0].Seq}, l.now(), reason)
		return err
	})
	l.db.Scrub()
	return len(erased) > 0, err
}

// EraseIn is [Ledger.Erase] for several claims, as part of tx. It returns those that were not
// erased before, as they were.
func EraseIn(ctx context.Context, tx *database.Tx, seqs []int64, at time.Time, reason string) ([]Record, error) {
	records, err := recordsAt(ctx, tx, seqs)
	if err != nil {
		return nil, err
	}
	records = slices.DeleteFunc(records, func(r Record) bool { return r.Claim == nil })
	if err := unlist(ctx, tx, seqs); err != nil {
		return nil, err
	}
	for i := range records {
		if err := wipe(ctx, tx, &records[i], at, reason); err != nil {
			return nil, err
		}
	}
	if err := forgetRequests(ctx, tx, records); err != nil {
		return nil, err
	}
	return records, tx.NeedScrub(ctx)
}

// unlist takes claims out of the index by subject.
func unlist(ctx context.Context, tx *database.Tx, seqs []int64) error {
	var entries []runs.Entry
	err := eachPair(ctx, tx, "SELECT seq, subject_key FROM claims WHERE seq IN", seqs, func(seq, key int64) {
		if key != 0 {
			entries = append(entries, runs.Entry{Key: uint64(key), Row: seq})
		}
	})
	if err != nil || len(entries) == 0 {
		return err
	}
	return runs.Remove(ctx, tx, subjectSource, entries)
}

func wipe(ctx context.Context, tx *database.Tx, record *Record, at time.Time, reason string) error {
	if err := tx.Exec(ctx, addErasure, record.Seq, database.Micros(at), reason); err != nil {
		return err
	}
	content, _ := record.content() // a damaged claim must be erasable too
	const wipeClaim = `UPDATE claims SET content_hash = ?, body = NULL, subject = NULL, subject_key = 0, signer_key = 0,
		stream = 0, ts = 0 WHERE seq = ?`
	if err := tx.Exec(ctx, wipeClaim, content[:], record.Seq); err != nil {
		return err
	}
	return tx.Exec(ctx, "DELETE FROM refusals WHERE seq = ?", record.Seq)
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
