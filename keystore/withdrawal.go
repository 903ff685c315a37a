package keystore

import (
	"fmt"
	"slices"
	"time"
)

// judgeWithdrawal decides whether a key was purged after the backup. A purge ends the key's
// claims for good, so a source is believed only if it cannot be mistaken, and no other contradicts it.
// If some source says so and none is believed, dispute names it.
func (c recovery) judgeWithdrawal(facts keyFacts, agedOut bool) (withdrawn bool, dispute string) {
	expired := !facts.expires.IsZero() && !facts.expires.After(c.now)
	mayOnlyHaveLeftDNS := !c.policy.DNSOnly && (expired || agedOut)
	for _, source := range facts.withdrawnBy {
		objector := slices.IndexFunc(facts.listedBy, func(other Evidence) bool { return c.contradicts(other, source) })
		switch {
		case objector >= 0:
			dispute = fmt.Sprintf("is withdrawn according to %s, but published according to %s",
				source.Source, facts.listedBy[objector].Source)
		case source.Kind == FromRegistry && mayOnlyHaveLeftDNS:
			dispute = fmt.Sprintf("is withdrawn according to %s, but is old enough to have merely left DNS",
				source.Source)
		default:
			return true, ""
		}
	}
	return false, dispute
}

// contradicts reports whether a source that lists a key stands against one that withdraws it.
// One that lacks the other's newest key is merely behind. Between equals, a mir.json
// outweighs DNS and registries, which follow it late.
func (c recovery) contradicts(listing, withdrawing Evidence) bool {
	if order := c.newestIn(listing).Compare(c.newestIn(withdrawing)); order != 0 {
		return order > 0
	}
	return listing.Kind == FromDocument || withdrawing.Kind != FromDocument
}

// newestIn returns when the newest key of a source was made.
func (c recovery) newestIn(source Evidence) (newest time.Time) {
	for _, key := range source.Keys {
		if created := c.created[key.Public]; created.After(newest) {
			newest = created
		}
	}
	return newest
}
