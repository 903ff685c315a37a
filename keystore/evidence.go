package keystore

import (
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
)

// Evidence is what one source that outlived the disk says about a domain's keys.
type Evidence struct {
	Source string
	Kind   EvidenceKind
	Keys   []claim.Key
	// Withdrawn are keys that a registry saw leave.
	Withdrawn []claim.PublicKey
	// Lapsed are keys, with their dates, that a registry saw leave after they had expired. Registries of
	// the first release say that of a key that has only left DNS, so it does not prove a withdrawal.
	Lapsed []claim.Key
}

// EvidenceKind says how to read a key's absence.
type EvidenceKind int

// The kinds of evidence.
const (
	FromDocument EvidenceKind = iota // lacks only purged keys, and those made after it was saved
	FromDNS                          // lacks revoked keys, and those past retention
	FromRegistry                     // may lack any key
)

func (e Evidence) find(public claim.PublicKey) *claim.Key { return findKey(e.Keys, public) }

func findKey(keys []claim.Key, public claim.PublicKey) *claim.Key {
	if i := slices.IndexFunc(keys, func(k claim.Key) bool { return k.Public == public }); i >= 0 {
		return &keys[i]
	}
	return nil
}

// Predates reports whether a document was saved before a key was made.
func (e Evidence) Predates(key *Key) bool {
	if e.Kind != FromDocument || e.find(key.Public) != nil {
		return false
	}
	hasNewerKey := slices.ContainsFunc(e.Keys, func(k claim.Key) bool { return k.Created.After(key.Created) })
	return !hasNewerKey
}

// keyFacts is what all the evidence says about one key.
type keyFacts struct {
	// expires is the earliest expiry that the backup or any source gives.
	expires    time.Time
	inDocument bool
	inDNS      bool
	// leftDNS is set if DNS was read, and lacks the key.
	leftDNS bool
	// listedBy are the sources that have the key, and withdrawnBy those that say it was purged.
	listedBy, withdrawnBy []Evidence
	// withdrawn is set once one of withdrawnBy is believed.
	withdrawn bool
}

func gatherFacts(key *Key, evidence []Evidence) keyFacts {
	facts := keyFacts{expires: key.Expires}
	for _, source := range evidence {
		if listed := source.find(key.Public); listed != nil {
			facts.notePresence(source, listed)
		} else {
			facts.noteAbsence(source, key)
		}
	}
	return facts
}

func (f *keyFacts) notePresence(source Evidence, listed *claim.Key) {
	f.expires = earlierExpiry(f.expires, listed.Expires)
	f.listedBy = append(f.listedBy, source)
	switch source.Kind {
	case FromDNS:
		f.inDNS = true
	case FromDocument:
		f.inDocument = true
	}
}

// An absence means a withdrawal only where the source must have known the key.
func (f *keyFacts) noteAbsence(source Evidence, key *Key) {
	var saysWithdrawn bool
	switch source.Kind {
	case FromDNS:
		f.leftDNS = true
	case FromDocument:
		saysWithdrawn = !key.Created.IsZero() && !source.Predates(key)
	default:
		lapsed := findKey(source.Lapsed, key.Public)
		if lapsed != nil {
			f.expires = earlierExpiry(f.expires, lapsed.Expires)
		}
		saysWithdrawn = lapsed != nil || slices.Contains(source.Withdrawn, key.Public)
	}
	if saysWithdrawn {
		f.withdrawnBy = append(f.withdrawnBy, source)
	}
}

// earlierExpiry takes zero for "never".
func earlierExpiry(a, b time.Time) time.Time {
	if b.IsZero() || !a.IsZero() && a.Before(b) {
		return a
	}
	return b.Truncate(time.Microsecond)
}
