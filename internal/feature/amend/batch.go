package amend

import (
	"context"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/protocol/retraction"
	"github.com/mir-keyd/mir-keyd/internal/trail"
	"github.com/mir-keyd/mir-keyd/registry"
)

// batch is some claims that may be selected, with their kin.
type batch struct {
	*registry.Kin
	selection *trail.Selection
	// given is how many claims come before the kin.
	given int
	// size is that of the ledger before the kin were read.
	size int64
	// targets holds, by the index of a retraction, the family that it names.
	targets map[int]*retraction.Family
}

func (c Claims) readBatch(ctx context.Context, s *trail.Selection, records []registry.Record) (*batch, error) {
	size, err := c.Signer.Ledger.Size(ctx)
	if err != nil {
		return nil, err
	}
	kin, err := c.Signer.Ledger.KinOf(ctx, records)
	if err != nil {
		return nil, err
	}
	b := &batch{Kin: kin, selection: s, given: len(records), size: size, targets: map[int]*retraction.Family{}}
	for _, family := range kin.Families {
		for _, i := range family.Retractions {
			b.targets[i] = family
		}
	}
	return b, nil
}

func (b *batch) isSelected(i int) bool {
	record := &b.Records[i]
	return b.selection.Has(trail.Stored{
		Claim:   b.Held[i].Claim,
		Seq:     record.Seq,
		Arrived: record.IngestedAt,
		Asker:   record.Asker,
	})
}

// firstOf returns the best member of a claim's family that passes a test, or -1. Deciding a family
// at one member keeps two batches from both doing it.
func (b *batch) firstOf(i int, passes func(member int) bool) int {
	for _, member := range b.Families[i].Members {
		if passes(member) {
			return member
		}
	}
	return -1
}

// List passes on each selected claim.
func (c Claims) List(
	ctx context.Context, s *trail.Selection, each func(*registry.Record, *claim.Claim, registry.Relation) error,
) error {
	return c.Signer.Ledger.Select(ctx, s, func(records []registry.Record) error {
		b, err := c.readBatch(ctx, s, records)
		for i := 0; err == nil && i < b.given; i++ {
			if b.isSelected(i) {
				err = each(&b.Records[i], b.Held[i].Claim, b.Relation(i))
			}
		}
		return err
	})
}
