// Package amend lists, retracts, signs again and erases a selection of claims.
//
// A change keeps no record of how far it has come. It decides each claim from the ledger alone, so running
// it again does only what is left.
package amend

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mir-keyd/mir-keyd/internal/audit"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/trail"
	"github.com/mir-keyd/mir-keyd/registry"
	"github.com/mir-keyd/mir-keyd/signer"
)

// Claims are those of an installation.
type Claims struct {
	DB     *database.DB
	Signer *signer.Signer
}

// Change is one command on one selection.
type Change struct {
	Claims
	selection *trail.Selection
	// action and verb are for the audit trail.
	action, verb string
	// plan returns the claims to change for the selected one at index i, and why that one is not among them.
	plan  func(b *batch, i int) (chosen []int, skip Skip)
	apply applyFunc
	// isDoubtful, if set, says whether to change a claim would alter which retractions count.
	isDoubtful func(b *batch, i int) bool
}

// applyFunc changes the chosen claims, and reports which of them it did change.
type applyFunc func(ctx context.Context, b *batch, chosen []int) (changed []bool, err error)

// Count returns what [Change.Run] would do. progress gets the number of claims selected since its last call.
func (c *Change) Count(ctx context.Context, progress func(claims int)) (*Tally, error) {
	pretend := func(_ context.Context, _ *batch, chosen []int) ([]bool, error) {
		return slices.Repeat([]bool{true}, len(chosen)), nil
	}
	return c.walk(ctx, pretend, progress)
}

// Run makes the change, and notes it in the audit trail with a description. After an error, the tally
// has what is known to be done.
func (c *Change) Run(ctx context.Context, description string, progress func(claims int)) (*Tally, error) {
	began := audit.Change{Action: c.action, Detail: "not finished: " + description}
	if len(c.selection.Domains) == 1 {
		began.Domain = c.selection.Domains[0]
	}
	var entry int64
	err := c.DB.Write(ctx, func(tx *database.Tx) (err error) { // first, so that a kill leaves a trace
		entry, err = audit.Note(ctx, tx, time.Now(), began)
		return err
	})
	if err != nil {
		return newTally(), err
	}

	tally, err := c.walk(ctx, c.apply, progress)
	detail := fmt.Sprintf("%d %s: %s", tally.Changed, c.verb, description)
	if err != nil {
		detail = "not finished, after at least " + detail
	}
	ctx = context.WithoutCancel(ctx)
	return tally, errors.Join(err, c.DB.Write(ctx, func(tx *database.Tx) error {
		return audit.Restate(ctx, tx, entry, detail)
	}))
}

// batchesAtOnce lets some batches be read and signed while another commits.
const batchesAtOnce = 4

func (c *Change) walk(ctx context.Context, apply applyFunc, progress func(claims int)) (*Tally, error) {
	tally := newTally()
	var counting sync.Mutex
	working, ctx := errgroup.WithContext(ctx)
	working.SetLimit(batchesAtOnce)
	err := c.Signer.Ledger.Select(ctx, c.selection, func(records []registry.Record) error {
		working.Go(func() error {
			part, err := c.do(ctx, apply, records)
			counting.Lock()
			defer counting.Unlock()
			tally.add(part)
			progress(int(part.Selected))
			return err
		})
		return ctx.Err()
	})
	if failure := working.Wait(); failure != nil { // which would also be the cause of err
		return tally, failure
	}
	return tally, err
}

// do decides and changes one batch. Where another process got in between, it decides again.
func (c *Change) do(ctx context.Context, apply applyFunc, records []registry.Record) (*Tally, error) {
	tally := newTally()
	for first := true; ; first = false {
		b, err := c.readBatch(ctx, c.selection, records)
		if err != nil {
			return tally, err
		}
		var chosen []int
		for i := range b.given {
			if !b.isSelected(i) {
				continue
			}
			some, skip := c.plan(b, i)
			chosen = append(chosen, some...)
			if first {
				tally.note(skip)
			}
		}

		changed, err := apply(ctx, b, chosen)
		for n, done := range changed {
			if done {
				tally.noteChanged(&b.Records[chosen[n]], c.isDoubtful != nil && c.isDoubtful(b, chosen[n]))
			}
		}
		if !errors.Is(err, registry.ErrOvertaken) {
			return tally, err
		}
	}
}

// issue signs an order for each of the chosen claims.
func (c Claims) issue(ctx context.Context, b *batch, chosen []int, orders []trail.Order) ([]bool, error) {
	outcomes, err := c.Signer.Issue(ctx, nil, orders)
	stored := make([]bool, len(outcomes))
	for n, outcome := range outcomes {
		stored[n] = outcome.Fate == registry.Stored
		wasErased := outcome.Fate == registry.Known // a copy that was erased stays so
		if err == nil && outcome.Err != nil && !wasErased {
			err = fmt.Errorf("%s: %w", b.Records[chosen[n]].ID(), outcome.Err)
		}
	}
	return stored, err
}
