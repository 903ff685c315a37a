package signer

import (
	"context"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// cursor is the stored state of forwarding to one registry.
//
// What must stay true: each claim up to sent was delivered, is not wanted there, or
// was set aside as a refusal. A claim may be sent twice, but is never passed over.
type cursor struct {
	// sent is the last sequence number that the cursor has passed.
	sent int64
	// failure is why the last step stopped short, or "".
	failure string
}

// loadCursor returns the zero cursor before the first step, and after a rewind.
func (f *Forwarder) loadCursor(ctx context.Context) (cursor, error) {
	const query = "SELECT sent, failure FROM forwards WHERE url = ?"
	var c cursor
	_, err := database.Row(ctx, f.DB, query, f.Settings.URL)(&c.sent, &c.failure)
	return c, err
}

func (f *Forwarder) saveCursor(ctx context.Context, tx *database.Tx, c cursor) error {
	const upsert = `INSERT INTO forwards (url, sent, failure) VALUES (?, ?, ?)
		ON CONFLICT (url) DO UPDATE SET sent = excluded.sent, failure = excluded.failure`
	return tx.Exec(ctx, upsert, f.Settings.URL, c.sent, c.failure)
}

// markStart stores a cursor that is at the start. A rewind removes the row, which is then its only trace.
func (f *Forwarder) markStart(ctx context.Context, c cursor) error {
	if c.sent > 0 {
		return nil
	}
	const create = "INSERT INTO forwards (url, sent, failure) VALUES (?, 0, '') ON CONFLICT (url) DO NOTHING"
	_, err := f.DB.Exec(ctx, create, f.Settings.URL)
	return err
}

// advanceCursor moves the cursor past the answered claims, and returns how many were
// refused for good. It passes a claim in the transaction that sets it aside, so none is lost.
func (f *Forwarder) advanceCursor(ctx context.Context, before cursor, batch sentBatch) (refused int, err error) {
	err = f.DB.Write(ctx, func(tx *database.Tx) error {
		const query = "SELECT 1 FROM forwards WHERE url = ? AND sent = ?"
		unmoved, err := database.Value[bool](ctx, tx, query, f.Settings.URL, before.sent)
		if err != nil {
			return err
		}
		if !unmoved {
			return nil // it was rewound meanwhile, and saving would undo that
		}

		record := f.setAside().Add
		if batch.isRetry {
			record = f.setAside().Update
		}
		refused, err = record(ctx, tx, batch.answers, f.Now())
		if err != nil {
			return err
		}
		if err := f.keepReceipt(ctx, tx, batch.receipt); err != nil {
			return err
		}

		after := cursor{sent: before.sent, failure: batch.failure()}
		for _, answer := range batch.answers {
			after.sent = max(after.sent, answer.Key) // a retry lies behind the cursor
		}
		return f.saveCursor(ctx, tx, after)
	})
	return refused, err
}

// Rewind has the whole ledger sent again, for a registry that has lost claims.
func (f *Forwarder) Rewind(ctx context.Context) error {
	return f.DB.Write(ctx, func(tx *database.Tx) error { return f.rewind(ctx, tx) })
}

func (f *Forwarder) rewind(ctx context.Context, tx *database.Tx) error {
	for _, table := range []string{"forwards", "forward_targets"} {
		if err := tx.Exec(ctx, "DELETE FROM "+table+" WHERE url = ?", f.Settings.URL); err != nil {
			return err
		}
	}
	return f.setAside().Clear(ctx, tx)
}
