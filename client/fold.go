package client

import (
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/protocol/relation"
	"github.com/mir-keyd/mir-keyd/internal/protocol/retraction"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// This file says which of the merged claims stand.

// relate works out retractions and copies from the claims alone. No registry's standing has a say.
func (m *merger) relate(found []*merged) {
	checked := make([]relation.Checked, len(found))
	for i, one := range found {
		key, known := m.keys[keyNameOf(one.claim)]
		checked[i] = relation.Checked{
			Claim:     one.claim,
			Accepted:  one.Verdict.Accepted(),
			Key:       key.key(),
			Confirmed: known && key.Trust != verifier.Observed,
		}
		if best := one.Copies[0]; best.Proof != nil {
			checked[i].Arrived, _ = claim.ParseTime(best.IngestedAt)
		}
	}

	for i, r := range relation.Judge(checked, time.Now()) {
		one := found[i]
		one.copied = r.Copied
		one.Retracts = relation.Target(one.claim)
		if r.StandIn != i {
			one.standIn = found[r.StandIn]
		}
		if by := r.RetractedBy; by != nil {
			notice, _ := retraction.Read(by)
			one.Retracted = &Retracted{ClaimID: by.ID(), Reason: notice.Reason, At: by.Time().UTC()}
		}
		if r.Warning != "" {
			one.Verdict.Warnings = append(one.Verdict.Warnings, r.Warning)
		}
	}
}

// remarkOn warns of what a registry listed or said about a claim, now that the others are known.
func (one *merged) remarkOn(h *holding, verdict verifier.Verdict) {
	if h.unverified && h.listed && one.standIn == nil && one.Retracted == nil {
		h.visit.warn(Unverified, h.ClaimID, "%s: %s", verdict.Code, verdict.Message)
	}
	if h.standing == nil || !verdict.Accepted() {
		return
	}
	if h.standing.Retracted != nil && one.Retracted == nil {
		h.visit.warn(Unconfirmed, h.ClaimID, "it calls this claim retracted, but shows no retraction that counts")
	}
	if h.standing.SupersededBy != nil && !one.copied {
		h.visit.warn(Unconfirmed, h.ClaimID, "it calls this claim superseded, but shows no copy of it")
	}
}

// fold puts each original under the copy that stands in for it, and sets apart what nobody listed.
func fold(found []*merged) (records, related []Found) {
	asked := map[*merged]bool{}
	for _, one := range found {
		if one.standIn != nil {
			one.standIn.Supersedes = append(one.standIn.Supersedes, one.Found)
			asked[one.standIn] = asked[one.standIn] || len(one.holders) > 0
		}
	}
	records = []Found{}
	for _, one := range found {
		switch {
		case one.standIn != nil:
		case asked[one] || len(one.holders) > 0:
			records = append(records, one.Found)
		default:
			related = append(related, one.Found)
		}
	}
	return records, related
}
