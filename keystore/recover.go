package keystore

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
)

// Evidence is what one source that outlived the disk says about a domain's keys.
type Evidence struct {
	Source string
	Kind   EvidenceKind
	Keys   []claim.Key
	// Withdrawn are keys that a registry saw leave.
	Withdrawn []claim.PublicKey
}

// EvidenceKind says how to read a key's absence.
type EvidenceKind int

// The kinds of evidence.
const (
	FromDocument EvidenceKind = iota // lacks only purged keys, and those made after it was saved
	FromDNS                          // lacks revoked keys, and those past retention
	FromRegistry                     // may lack any key
)

func (e Evidence) find(public claim.PublicKey) *claim.Key {
	if i := slices.IndexFunc(e.Keys, func(k claim.Key) bool { return k.Public == public }); i >= 0 {
		return &e.Keys[i]
	}
	return nil
}

// Predates reports whether a document was saved before a key was made.
func (e Evidence) Predates(key *Key) bool {
	return e.Kind == FromDocument && e.find(key.Public) == nil && !slices.ContainsFunc(e.Keys, func(k claim.Key) bool { return k.Created.After(key.Created) })
}

// Recover brings a ring from a backup taken at backedUp into line with the evidence.
// The backup cannot know what was revoked since, so none of its keys signs again.
// Where the evidence leaves a key in doubt, it stays published, and doubts says why.
func (r *Ring) Recover(now, backedUp time.Time, policy Policy, evidence []Evidence) (doubts []error) {
	known := len(r.Keys)
	for _, e := range evidence {
		for _, public := range e.Keys {
			if r.Find(public.Public) == nil {
				r.Keys = append(r.Keys, newKey(claim.Key{Public: public.Public}, Next))
			}
			if key := r.Find(public.Public); key.Created.IsZero() {
				key.Created = public.Created.Truncate(time.Microsecond)
			}
		}
	}
	for i := range r.Keys {
		key, origin := &r.Keys[i], "from the backup, now "
		if i >= known {
			origin = "newer than the backup, now "
		}
		before := *key
		if doubt := r.recoverKey(key, r.weigh(key, evidence), now, backedUp, policy); doubt != "" {
			doubts = append(doubts, fmt.Errorf("key %s %s", key.ShortID(), doubt))
		}
		if key.Created = cmp.Or(key.Created, backedUp); key.State != before.State || key.Purged != before.Purged {
			r.note(now, key, "restored", origin+string(key.State))
		}
	}
	r.Findings = Findings{}
	r.topUp(now)
	return doubts
}

// testimony is what all the evidence says about one key.
type testimony struct {
	// expires is the earliest expiry that the backup or any source gives.
	expires time.Time

	inDocument, inDNS, leftDNS, withdrawn bool
}

func (r *Ring) weigh(key *Key, evidence []Evidence) testimony {
	t := testimony{expires: key.Expires}
	for _, e := range evidence {
		switch listed := e.find(key.Public); {
		case listed != nil:
			t.inDNS, t.inDocument = t.inDNS || e.Kind == FromDNS, t.inDocument || e.Kind == FromDocument
			t.expires = earlierExpiry(t.expires, listed.Expires)
		case e.Kind == FromDNS:
			t.leftDNS = true
		case e.Kind == FromDocument:
			t.withdrawn = t.withdrawn || !key.Created.IsZero() && !e.Predates(key)
		default:
			t.withdrawn = t.withdrawn || slices.Contains(e.Withdrawn, key.Public)
		}
	}
	return t
}

func (r *Ring) recoverKey(key *Key, t testimony, now, backedUp time.Time, policy Policy) (doubt string) {
	// The earliest that the key could have left DNS without a revocation.
	dropped := cmp.Or(t.expires, cmp.Or(key.Replaced, backedUp).Add(policy.Overlap)).Add(policy.DNSRetention)
	agedOut := !policy.DNSOnly && !now.Before(dropped)
	neverInDNS := slices.ContainsFunc(r.Findings.Channels, func(c Channel) bool { return c.Kind == "dns" && slices.Contains(c.Missing, key.ShortID()) })
	switch {
	case !t.leftDNS || !t.expires.IsZero() || t.withdrawn:
	case t.inDocument:
		t.leftDNS, doubt = false, "is valid in mir.json but absent from DNS; if it was revoked, give it an expiry in that file"
	case neverInDNS && key.State != Next:
		t.leftDNS, doubt = false, "had not reached DNS at the time of the backup, so DNS cannot show whether it was revoked"
	case agedOut:
		t.expires, doubt = now.Add(-policy.DNSRetention), "has left DNS, and the backup is too old to tell age from a revocation"
	}

	key.sighting = sighting{}
	switch {
	case t.withdrawn:
		key.State, key.Purged = Revoked, true
	case key.State == Revoked:
	case t.leftDNS && !agedOut:
		// Without the date of the revocation, any expiry might cover a thief's claims.
		key.State, key.Purged = Revoked, !t.inDocument
		key.sighting.Undated = key.Purged
	case t.expires.IsZero():
		key.State = Retiring
	case t.expires.Equal(key.Expires) || t.inDNS || t.leftDNS || r.endedByOverlap(key, t.expires, policy):
		key.State = Retired
	default:
		key.State = Revoked
	}
	if key.Expires, key.Replaced = t.expires, cmp.Or(key.Replaced, now); key.State == Revoked {
		key.Expires = cmp.Or(t.expires, now)
	}
	return doubt
}

// earlierExpiry takes zero for "never".
func earlierExpiry(a, b time.Time) time.Time {
	if b.IsZero() || !a.IsZero() && a.Before(b) {
		return a
	}
	return b.Truncate(time.Microsecond)
}

// endedByOverlap tells a retirement from a revocation, which mir.json shows alike. Each
// rotation makes a key, so a retired key expires one overlap after some key's creation.
func (r *Ring) endedByOverlap(key *Key, expires time.Time, policy Policy) bool {
	replaced := expires.Add(-policy.Overlap)
	return policy.Overlap > 0 && (key.Replaced.Equal(replaced) || r.first(func(k *Key) bool { return k.Created.Equal(replaced) }) != nil)
}

// PrivateKeyPrefix starts the vault names of private keys.
const PrivateKeyPrefix = "key/"

// UpdateAll applies change to every ring, inside the caller's transaction.
func (s *Store) UpdateAll(ctx context.Context, tx *database.Tx, change func(*Ring) error) error {
	rings, err := loadWhere(ctx, tx, "d.revision > ?", int64(0))
	if err != nil {
		return err
	}
	for _, before := range rings {
		ring := before.Clone()
		if err := change(ring); err != nil {
			return err
		}
		if err := s.save(ctx, tx, before, ring); err != nil {
			return err
		}
	}
	return nil
}
