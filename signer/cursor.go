package signer

import (
	"cmp"
	"context"
	"slices"

	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
	"github.com/mir-keyd/mir-keyd/registry"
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

// progress is what one step achieved.
type progress struct {
	// more means that the next step need not wait.
	more bool
	// refused counts the claims that were refused for good.
	refused int
}

// step sends one batch, of due retries and then new claims, and records the answers.
// It may make progress and fail too.
func (f *Forwarder) step(ctx context.Context, to *remote) (progress, error) {
	before, err := f.loadCursor(ctx)
	if err != nil {
		return progress{}, err
	}
	retries, err := f.dueRetries(ctx, to.batchSize/2+1) // new claims always get their share
	if err != nil {
		return progress{}, err
	}
	fresh, err := f.Ledger.After(ctx, before.sent, to.batchSize)
	if err != nil {
		return progress{}, err
	}
	batch := slices.Concat(retries, fresh)
	if len(batch) == 0 && before.failure == "" { // an old failure would still need clearing
		return progress{}, nil
	}

	if before.sent == 0 { // a rewind removes the row, which is its only trace while the cursor is at the start
		const create = "INSERT INTO forwards (url, sent, failure) VALUES (?, 0, '') ON CONFLICT (url) DO NOTHING"
		if _, err := f.DB.Exec(ctx, create, f.Settings.URL); err != nil {
			return progress{}, err
		}
	}

	answers, sendErr := to.send(ctx, batch, f.wants)
	if ctx.Err() != nil {
		return progress{}, ctx.Err()
	}
	failure := ""
	if sendErr != nil && !isRateLimit(sendErr) {
		failure = terminal.Excerpt(sendErr.Error())
	}
	if len(answers) == 0 && failure == before.failure {
		// There is nothing to record. Without an error, the batch was too large and the next is smaller.
		return progress{more: sendErr == nil}, sendErr
	}

	result := sentBatch{records: batch, retries: len(retries), answers: answers, failure: failure}
	refused, err := f.advanceCursor(ctx, before, result)

	someUnanswered := len(answers) < len(batch)
	mayBeMoreFresh := len(fresh) >= to.batchSize
	mayBeMoreRetries := len(retries) > to.batchSize/2
	more := someUnanswered || mayBeMoreFresh || mayBeMoreRetries
	return progress{more: more, refused: refused}, cmp.Or(err, sendErr)
}

// sentBatch is a batch and what became of it.
type sentBatch struct {
	records []registry.Record
	// retries is how many of the first records were set aside earlier.
	retries int
	// answers are for the first few records, as [remote.send] gives them.
	answers []*client.Error
	// failure is why the rest have no answer, if that is worth showing.
	failure string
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

		after := cursor{sent: before.sent, failure: batch.failure}
		for i, answer := range batch.answers {
			seq := batch.records[i].Seq
			isRetry := i < batch.retries
			forGood, err := f.recordAnswer(ctx, tx, seq, answer, isRetry)
			if err != nil {
				return err
			}
			if forGood {
				refused++
			}
			after.sent = max(after.sent, seq) // a retry lies behind the cursor
		}
		return f.saveCursor(ctx, tx, after)
	})
	return refused, err
}

// Rewind has the whole ledger sent again, for a registry that has lost claims.
func (f *Forwarder) Rewind(ctx context.Context) error {
	return f.DB.Write(ctx, func(tx *database.Tx) error {
		if err := tx.Exec(ctx, "DELETE FROM forwards WHERE url = ?", f.Settings.URL); err != nil {
			return err
		}
		return tx.Exec(ctx, "DELETE FROM refusals WHERE url = ?", f.Settings.URL)
	})
}
