package amend

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/protocol/retraction"
	"github.com/mir-keyd/mir-keyd/internal/text/pii"
	"github.com/mir-keyd/mir-keyd/internal/trail"
)

// maxReason leaves room in the metadata even if every character needs an escape.
const maxReason = 500

// ParseReason returns the reason of a retraction. Its error continues a sentence that starts with "reason".
func ParseReason(text string) (string, error) {
	reason := strings.TrimSpace(text)
	switch {
	case reason == "":
		return "", errors.New("is missing or empty; say why the claim is taken back, in words that anyone may read")
	case !utf8.ValidString(reason) || utf8.RuneCountInString(reason) > maxReason:
		return "", fmt.Errorf("must be UTF-8, and %d characters at most", maxReason)
	}
	if kind := pii.Kind(reason); kind != "" {
		return "", fmt.Errorf("holds %s, but it is published with the retraction; leave that out", kind)
	}
	return reason, nil
}

// Retract returns the change that takes back the selected claims, for a reason from [ParseReason].
func (c Claims) Retract(s *trail.Selection, reason string) *Change {
	return &Change{
		Claims:    c,
		selection: s,
		action:    "claims.retracted",
		verb:      "retracted",
		plan:      c.planRetraction,
		apply: func(ctx context.Context, b *batch, chosen []int) ([]bool, error) {
			orders, err := b.retractions(chosen, reason, trail.RetractCommand)
			if err != nil {
				return nil, err
			}
			return c.issue(ctx, b, chosen, orders)
		},
	}
}

// planRetraction gives each member of a family a retraction of its own, as another registry may hold only one.
//
// An ID names its whole family. A filter must select the member that speaks for it: otherwise, retracting all
// that a stolen key signed would take back the honest claims that have been signed again.
func (c Claims) planRetraction(b *batch, i int) ([]int, Skip) {
	selected := b.Held[i].Claim
	switch {
	case c.Signer.Config.Domain(b.Records[i].Domain) == nil:
		return nil, OtherDomain
	case retraction.IsType(selected.Domain(), selected.Type()):
		return nil, IsRetraction
	}

	decider := b.firstOf(i, b.isSelected)
	if len(b.selection.IDs) == 0 {
		decider = b.speakerOf(i)
	}
	var skip Skip
	if b.isNamedByRetraction(i) {
		skip = AlreadyRetracted
	}
	switch {
	case decider == i:
		return slices.DeleteFunc(slices.Clone(b.Families[i].Members), b.isNamedByRetraction), skip
	case skip == "" && !b.isSelected(decider):
		return nil, HasCopy
	}
	return nil, skip
}

// speakerOf prefers a claim that was signed here, since whoever has a key can copy one.
func (b *batch) speakerOf(i int) int {
	if own := b.firstOf(i, func(member int) bool { return b.Records[member].Asker.SignedHere() }); own >= 0 {
		return own
	}
	return b.Families[i].Members[0]
}

// isNamedByRetraction reports whether a retraction that counts names this very claim.
func (b *batch) isNamedByRetraction(i int) bool {
	return slices.ContainsFunc(b.Families[i].Retractions, func(r int) bool {
		notice, _ := retraction.Read(b.Held[r].Claim)
		return !b.Held[r].Late() && notice.SigHash == b.Records[i].SigHash
	})
}

func (b *batch) retractions(chosen []int, reason string, asker trail.Asker) ([]trail.Order, error) {
	orders := make([]trail.Order, len(chosen))
	for n, i := range chosen {
		record := &b.Records[i]
		metadata, err := retraction.Notice{SigHash: record.SigHash, Reason: reason}.Metadata()
		if err != nil {
			return nil, err
		}
		orders[n] = trail.Order{
			Event: claim.Event{
				Type:     retraction.Type(record.Domain),
				Domain:   record.Domain,
				Subject:  b.Held[i].Claim.Subject(),
				Metadata: metadata,
			},
			Asker:                asker,
			UnlessRetractedAfter: b.size,
		}
	}
	return orders, nil
}
