package signer

import (
	"cmp"
	"context"
	"slices"

	"github.com/mir-keyd/mir-keyd/internal/aside"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
	"github.com/mir-keyd/mir-keyd/registry"
)

// progress is what one step achieved.
type progress struct {
	// more means that the next step need not wait.
	more bool
	// answered counts the claims that were delivered, passed over or set aside.
	answered int
	// refused counts the claims that were refused for good.
	refused int
}

// step sends one batch and records the answers. It may make progress and fail too.
//
// New claims and retries take turns, so that each gets half of what the registry
// allows. A turn that only met a limit of the registry does not count.
func (f *Forwarder) step(ctx context.Context, to *remote) (progress, error) {
	before, err := f.loadCursor(ctx)
	if err != nil {
		return progress{}, err
	}
	due, err := f.setAside().Due(ctx, f.DB, f.Now(), to.room())
	if err != nil {
		return progress{}, err
	}
	fresh, err := f.Ledger.After(ctx, before.sent, maxBatch)
	if err != nil {
		return progress{}, err
	}
	idle := len(due) == 0 && len(fresh) == 0
	if idle && before.failure == "" { // an old failure would still need clearing
		return progress{}, nil
	}
	if err := f.markStart(ctx, before); err != nil {
		return progress{}, err
	}

	limit := to.room()
	if len(due) > 0 && len(fresh) > 0 && to.takesSingles() {
		limit = 1 // a turn is one request
	}
	var batch sentBatch
	isRetry := len(due) > 0 && (to.retriesNext || len(fresh) == 0)
	if isRetry {
		batch = f.sendRetries(ctx, to, due[:min(limit, len(due))])
	} else {
		batch = f.sendFresh(ctx, to, fresh, limit)
	}
	if ctx.Err() != nil {
		return progress{}, ctx.Err()
	}
	if len(batch.answers) > 0 || batch.failure() != "" {
		to.retriesNext = !isRetry
	}

	done := progress{more: !idle, answered: len(batch.answers)}
	if len(batch.answers) > 0 || batch.failure() != before.failure {
		done.refused, err = f.advanceCursor(ctx, before, batch)
	}
	return done, cmp.Or(err, batch.err)
}

// sentBatch is what became of a batch.
type sentBatch struct {
	isRetry bool
	// answers are for its first few records.
	answers []aside.Answer[int64]
	// took is set if the registry took any claim.
	took bool
	// receipt is the registry's ID of the last claim that it took, or "".
	receipt string
	// offered is how many claims were in the request that failed with err.
	offered int
	// err is why the rest have no answer.
	err error
}

// failure returns the error if it is worth showing.
func (b sentBatch) failure() string {
	if b.err == nil || isRateLimit(b.err) {
		return ""
	}
	return terminal.Excerpt(b.err.Error())
}

// sendRetries sends some of the claims that are due. One on which the registry failed goes alone.
func (f *Forwarder) sendRetries(ctx context.Context, to *remote, due []aside.Entry[int64]) sentBatch {
	causedFault := func(e aside.Entry[int64]) bool { return e.Cause == aside.Fault }
	if i := slices.IndexFunc(due, causedFault); i >= 0 {
		due = due[:max(i, 1)]
	}
	records, err := f.recordsOf(ctx, due)
	if err != nil {
		return sentBatch{err: err}
	}
	batch := to.send(ctx, records, len(records), f.wants, true)

	// A claim that fails by itself goes to the back, or it would be first for ever.
	if fault := faultOf(batch.err); fault != nil && batch.offered == 1 {
		next := len(batch.answers)
		batch.answers = append(batch.answers, answerTo(&records[next], fault))
		if causedFault(due[next]) { // as expected, so it says nothing about the registry
			batch.err = nil
		}
	}
	return batch
}

// sendFresh sends up to limit of the claims that follow the cursor, unless it is the turn of a witness.
func (f *Forwarder) sendFresh(ctx context.Context, to *remote, fresh []registry.Record, limit int) sentBatch {
	if len(fresh) == 0 {
		return sentBatch{}
	}
	if to.suspect.needsWitness(fresh[0].Seq) {
		if called, err := f.callWitness(ctx, to); called || err != nil {
			return sentBatch{err: err}
		}
	}

	if to.suspect.seq == fresh[0].Seq {
		limit = 1
	}
	batch := to.send(ctx, fresh, limit, f.wants, false)
	fault := faultOf(batch.err)
	if batch.took {
		to.suspect.othersPassed()
	}
	if fault == nil {
		return batch
	}
	failed := fresh[len(batch.answers):]
	if batch.offered > 1 {
		to.suspect.failedAmong(failed[min(batch.offered, len(failed))-1].Seq)
	} else if to.suspect.failedAlone(failed[0].Seq, fault) {
		batch.answers = append(batch.answers, answerTo(&failed[0], fault))
		batch.err = nil
	}
	return batch
}
