package amend

import (
	"context"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/trail"
	"github.com/mir-keyd/mir-keyd/registry"
)

// Erase returns the change that erases the selected claims. along, if not nil, is called in each
// transaction with the claims as they were. The caller scrubs the database afterwards.
func (c Claims) Erase(s *trail.Selection, reason string, along func(*database.Tx, []registry.Record) error) *Change {
	apply := func(ctx context.Context, b *batch, chosen []int) ([]bool, error) {
		if len(chosen) == 0 {
			return nil, nil
		}
		seqs := make([]int64, len(chosen))
		for n, i := range chosen {
			seqs[n] = b.Records[i].Seq
		}
		var erased []registry.Record
		err := c.DB.Write(ctx, func(tx *database.Tx) (err error) {
			erased, err = registry.EraseIn(ctx, tx, seqs, time.Now(), reason)
			if err != nil || along == nil {
				return err
			}
			return along(tx, erased)
		})
		if err != nil {
			return nil, err
		}

		isErased := make(map[int64]bool, len(erased))
		for i := range erased {
			isErased[erased[i].Seq] = true
		}
		changed := make([]bool, len(seqs))
		for n, seq := range seqs {
			changed[n] = isErased[seq]
		}
		return changed, nil
	}
	return &Change{
		Claims:     c,
		selection:  s,
		action:     "claims.erased",
		verb:       "erased",
		plan:       planErasure,
		apply:      apply,
		isDoubtful: (*batch).unretracts,
	}
}

// unretracts reports whether a claim is the retraction of one that is not erased with it.
func (b *batch) unretracts(i int) bool {
	target := b.targets[i]
	return target != nil && target.RetractedBy == i && !slices.ContainsFunc(target.Members, b.isSelected)
}

// planErasure has an ID name its copies too, which hold the same content. A filter takes only what it selects.
func planErasure(b *batch, i int) ([]int, Skip) {
	switch {
	case len(b.selection.IDs) == 0:
		return []int{i}, ""
	case b.firstOf(i, b.isSelected) == i:
		return b.Families[i].Members, ""
	}
	return nil, ""
}
