package keystore

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
)

// Recover brings a ring from a backup taken at backedUp into line with the evidence.
// The backup cannot know what was revoked since, so none of its keys signs again.
// Where the evidence leaves a key in doubt, it stays published, and doubts says why.
func (r *Ring) Recover(now, backedUp time.Time, policy Policy, evidence []Evidence) (doubts []error) {
	doubts, _ = r.recoverAs(recovery{now: now, backedUp: backedUp, policy: policy}, evidence)
	return doubts
}

// RecoverCurrent is [Ring.Recover] for a ring that was followed until its last moments. DNS may then
// be behind the ring, so a key's absence from it revokes nothing, and is only reported among warnings.
func (r *Ring) RecoverCurrent(now, followed time.Time, policy Policy, evidence []Evidence) (doubts, warnings []error) {
	return r.recoverAs(recovery{now: now, backedUp: followed, policy: policy, current: true}, evidence)
}

func (r *Ring) recoverAs(restore recovery, evidence []Evidence) (doubts, warnings []error) {
	fromBackup := len(r.Keys)
	r.adopt(evidence)

	restore.ring = r
	restore.created = map[claim.PublicKey]time.Time{}
	for _, key := range r.Keys { // one that only DNS has is newer than all that the others know
		restore.created[key.Public] = cmp.Or(key.Created, restore.now)
	}
	restore.dnsIsFull = !restore.policy.DNSOnly && slices.ContainsFunc(evidence, func(e Evidence) bool {
		return e.Kind == FromDNS && len(e.Keys) >= r.roomInDNS()
	})
	for i := range r.Keys {
		key := &r.Keys[i]
		before := *key
		dispute, absence := restore.recoverKey(key, gatherFacts(key, evidence))
		doubt := fmt.Errorf("key %s %s", key.ShortID(), cmp.Or(dispute, absence))
		switch {
		case key.Purged || dispute == "" && absence == "":
		case restore.current && dispute == "":
			warnings = append(warnings, doubt)
		default:
			doubts = append(doubts, doubt)
		}
		key.Created = cmp.Or(key.Created, restore.backedUp)
		if key.State == before.State && key.Purged == before.Purged {
			continue
		}
		origin := "from the backup"
		if i >= fromBackup {
			origin = "newer than the backup"
		}
		r.note(restore.now, key, eventRestored, origin+", now "+string(key.State))
	}

	r.Findings = Findings{}
	r.topUp(restore.now)
	return doubts, warnings
}

// adopt adds the keys that only a source has, and any dates of creation that are missing.
func (r *Ring) adopt(evidence []Evidence) {
	for _, source := range evidence {
		for _, listed := range slices.Concat(source.Keys, source.Lapsed) {
			if r.Find(listed.Public) == nil {
				r.Keys = append(r.Keys, newKey(claim.Key{Public: listed.Public}, Next))
			}
			if key := r.Find(listed.Public); key.Created.IsZero() {
				key.Created = listed.Created.Truncate(time.Microsecond)
			}
		}
	}
}

// recovery is the circumstances of one restore.
type recovery struct {
	ring     *Ring
	now      time.Time
	backedUp time.Time
	policy   Policy
	// dnsIsFull is set if old keys may have left DNS early, for want of room.
	dnsIsFull bool
	// current is set if the ring is at least as new as DNS, but for its last moments.
	current bool
	// created dates every key, and so the sources that list it.
	created map[claim.PublicKey]time.Time
}

// recoverKey gives a key its state after a restore. Two things must stay true: a key
// that was revoked never comes back as valid, and a key that was not keeps its claims.
// Where the facts cannot tell which it was, the key stays published. dispute then says why
// a withdrawal is not believed, and absence why the key's absence from DNS is not.
func (c recovery) recoverKey(key *Key, facts keyFacts) (dispute, absence string) {
	agedOut := c.mayHaveAgedOutOfDNS(key, facts)
	facts.withdrawn, dispute = c.judgeWithdrawal(facts, agedOut)
	if c.current {
		facts, absence = c.passOverAbsenceFromDNS(key, facts, agedOut)
	} else {
		facts, absence = c.explainAbsenceFromDNS(key, facts, agedOut)
	}
	removedFromDNS := facts.leftDNS && !agedOut && !c.dnsIsFull

	key.sighting = sighting{}
	switch {
	case key.Purged:
		// Only an import publishes a purged or pruned key again.
	case facts.withdrawn:
		key.State = Revoked
		key.Purged = true
	case key.State == Revoked:
		// No source can undo a revocation.
	case removedFromDNS:
		// Without the date of the revocation, any expiry might cover a thief's claims.
		key.State = Revoked
		key.Purged = !facts.inDocument
		key.sighting.Undated = key.Purged
	case facts.expires.IsZero():
		key.State = Retiring
	case c.expiredByRetirement(key, facts):
		key.State = Retired
	default:
		// Nothing but a revocation accounts for the expiry.
		key.State = Revoked
	}

	key.Replaced = cmp.Or(key.Replaced, c.latestReplacement(key, facts))
	key.Expires = facts.expires
	if key.State == Revoked {
		key.Expires = cmp.Or(facts.expires, c.now)
	}
	return dispute, absence
}

// latestReplacement returns until when a key that the backup does not have as replaced may
// have had its private half.
func (c recovery) latestReplacement(key *Key, facts keyFacts) time.Time {
	switch {
	case key.State != Retired:
		return c.now
	case c.endsAnOverlap(key, facts.expires):
		return facts.expires.Add(-c.policy.Overlap)
	}
	return earlierExpiry(c.now, facts.expires)
}

// passOverAbsenceFromDNS keeps DNS from revoking a key of a current ring: the write
// may have been pending or failing. Only an expiry that another source gives can show a revocation.
func (c recovery) passOverAbsenceFromDNS(key *Key, facts keyFacts, agedOut bool) (_ keyFacts, doubt string) {
	hasExpiry := !facts.expires.IsZero()
	expected := key.State == Revoked || hasExpiry && (agedOut || c.dnsIsFull)
	if !facts.leftDNS || expected {
		return facts, ""
	}
	facts.leftDNS = false
	if hasExpiry && !c.expiredByRetirement(key, facts) {
		return facts, ""
	}
	return facts, "is absent from DNS; if it was revoked at the last moment, revoke it again"
}

// mayHaveAgedOutOfDNS reports whether dns_retention alone can have removed the key by now.
func (c recovery) mayHaveAgedOutOfDNS(key *Key, facts keyFacts) bool {
	earliestReplacement := cmp.Or(key.Replaced, c.backedUp)
	earliestExpiry := cmp.Or(facts.expires, earliestReplacement.Add(c.policy.Overlap))
	return !c.policy.DNSOnly && !c.now.Before(earliestExpiry.Add(c.policy.DNSRetention))
}

// explainAbsenceFromDNS looks for an innocent reason why a key with no expiry is not in DNS.
// Such a key counts as revoked only if there is none: purging an honest key ends its claims.
func (c recovery) explainAbsenceFromDNS(key *Key, facts keyFacts, agedOut bool) (_ keyFacts, doubt string) {
	unexplained := facts.leftDNS && facts.expires.IsZero() && !facts.withdrawn
	if !unexplained {
		return facts, ""
	}
	switch {
	case facts.inDocument:
		facts.leftDNS = false
		return facts, "is valid in mir.json but absent from DNS; if it was revoked, give it an expiry in that file"
	case key.State != Next && c.neverReachedDNS(key):
		facts.leftDNS = false
		return facts, "had not reached DNS at the time of the backup, so DNS cannot show whether it was revoked"
	case c.dnsIsFull:
		facts.leftDNS = false
		return facts, "has left DNS, which is too full to tell want of room from a revocation"
	case agedOut:
		facts.expires = c.now.Add(-c.policy.DNSRetention)
		return facts, "has left DNS, and the backup is too old to tell age from a revocation"
	}
	return facts, ""
}

func (c recovery) neverReachedDNS(key *Key) bool {
	return slices.ContainsFunc(c.ring.Findings.Channels, func(channel Channel) bool {
		return channel.Kind == "dns" && slices.Contains(channel.Missing, key.ShortID())
	})
}

// expiredByRetirement tells a retirement from a revocation, which mir.json shows alike.
func (c recovery) expiredByRetirement(key *Key, facts keyFacts) bool {
	knownToBackup := facts.expires.Equal(key.Expires)
	// A key that left DNS gets here only if its age explains that.
	dnsShowsNoRevocation := facts.inDNS || facts.leftDNS
	return knownToBackup || dnsShowsNoRevocation || c.endsAnOverlap(key, facts.expires)
}

// Each rotation makes a key, so a retired key expires one overlap after some key's creation.
func (c recovery) endsAnOverlap(key *Key, expires time.Time) bool {
	if c.policy.Overlap <= 0 {
		return false
	}
	rotation := expires.Add(-c.policy.Overlap)
	madeThen := c.ring.first(func(k *Key) bool { return k.Created.Equal(rotation) })
	return key.Replaced.Equal(rotation) || madeThen != nil
}
