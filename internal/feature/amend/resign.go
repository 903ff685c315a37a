package amend

import (
	"context"
	"slices"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/trail"
)

// resigner knows the fingerprint of each configured domain's active key, or "" where it has none.
type resigner struct{ active map[string]string }

// Resign returns the change that signs the selected claims again, under the active key.
func (c Claims) Resign(ctx context.Context, s *trail.Selection) (*Change, error) {
	rings, _, err := c.Signer.Keys.LoadChanged(ctx, 0)
	if err != nil {
		return nil, err
	}
	r := resigner{active: map[string]string{}}
	for _, ring := range rings {
		if c.Signer.Config.Domain(ring.Domain) == nil {
			continue
		}
		r.active[ring.Domain] = ""
		if key := ring.Active(); key != nil {
			r.active[ring.Domain] = key.Fingerprint
		}
	}

	return &Change{
		Claims:     c,
		selection:  s,
		action:     "claims.resigned",
		verb:       "signed again",
		plan:       r.plan,
		isDoubtful: (*batch).revives,
		apply: func(ctx context.Context, b *batch, chosen []int) ([]bool, error) {
			return c.issue(ctx, b, chosen, b.copies(chosen))
		},
	}, nil
}

// plan never copies a claim that this installation has retracted, even if that retraction has
// ended with its key. It copies the retraction instead.
func (r resigner) plan(b *batch, i int) ([]int, Skip) {
	record := &b.Records[i]
	_, configured := r.active[record.Domain]
	switch {
	case !configured:
		return nil, OtherDomain
	case record.Asker == trail.Ingested:
		return nil, Ingested
	case !b.isOurs(i):
		return nil, UnknownAsker
	case b.isOverruled(i):
		return nil, Overruled
	}

	family := b.Families[i]
	isOursAndSelected := func(member int) bool { return b.isOurs(member) && b.isSelected(member) }
	decides := b.firstOf(i, isOursAndSelected) == i
	if family.RetractedBy >= 0 || slices.ContainsFunc(family.Retractions, b.mayBeOurRetraction) {
		var carried []int
		for _, retraction := range family.Retractions {
			isLeftOut := b.firstOf(retraction, isOursAndSelected) < 0
			isDue := b.firstOf(retraction, b.isOurs) == retraction && r.covered(b, retraction) == ""
			if decides && isLeftOut && isDue && !b.isOverruled(retraction) {
				carried = append(carried, retraction)
			}
		}
		return carried, AlreadyRetracted
	}

	if skip := r.covered(b, i); skip != "" {
		return nil, skip
	}
	if !decides {
		return nil, HasCopy
	}
	return []int{i}, ""
}

// isOurs takes the operator's word for claims from before the trail, but only if those are asked for by name.
func (b *batch) isOurs(i int) bool {
	asker := b.Records[i].Asker
	vouchedFor := asker.Original() == trail.Unknown && slices.Contains(b.selection.Askers, trail.Unknown)
	return (asker.SignedHere() || vouchedFor) && !b.selection.Excludes(asker)
}

// mayBeOurRetraction gives one from before the trail the benefit of the doubt, which signs nothing.
func (b *batch) mayBeOurRetraction(i int) bool {
	asker := b.Records[i].Asker
	return asker != trail.Ingested && !b.selection.Excludes(asker) && !b.isOverruled(i)
}

// isOverruled reports whether a claim is a retraction that ended with its key, and that the operator has since
// passed over by signing its claim again. It was a thief's, and no later command may bring it back.
func (b *batch) isOverruled(i int) bool {
	target := b.targets[i]
	if target == nil || target.RetractedBy >= 0 {
		return false
	}
	return slices.ContainsFunc(target.Members, func(member int) bool {
		return b.Records[member].Asker.IsCopy() && b.Records[member].Seq > b.Records[i].Seq
	})
}

// revives reports whether a copy of the claim would have a retraction count again.
func (b *batch) revives(i int) bool { return b.targets[i] != nil && b.targets[i].RetractedBy < 0 }

// covered says why a claim needs no copy, or returns "".
func (r resigner) covered(b *batch, i int) Skip {
	isActive := func(member int) bool {
		return b.Held[member].Claim.KeyFingerprint() == r.active[b.Records[member].Domain]
	}
	best := b.Families[i].Members[0]
	switch {
	case isActive(i):
		return ActiveKey
	case b.firstOf(i, isActive) >= 0, best != i && b.Held[best].Sound():
		return HasCopy
	}
	return ""
}

func (b *batch) copies(chosen []int) []trail.Order {
	orders := make([]trail.Order, len(chosen))
	for n, i := range chosen {
		original := b.Held[i].Claim
		orders[n] = trail.Order{
			Event: claim.Event{
				Type:     original.Type(),
				Domain:   b.Records[i].Domain,
				Subject:  original.Subject(),
				Time:     original.Time(),
				Metadata: original.Metadata(),
			},
			Asker: b.Records[i].Asker.Copy(),
		}
	}
	return orders
}
