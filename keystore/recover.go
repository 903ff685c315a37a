package keystore

import (
	"cmp"
	"context"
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
func (r *Ring) Recover(now, backedUp time.Time, policy Policy, evidence []Evidence) {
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
		before := *key
		if r.recoverKey(key, now, backedUp, policy, evidence); i >= known {
			origin = "newer than the backup, now "
		}
		if key.Created = cmp.Or(key.Created, backedUp); key.State != before.State || key.Purged != before.Purged {
			r.note(now, key, "restored", origin+string(key.State))
		}
	}
	r.Findings = Findings{}
	r.topUp(now)
}

func (r *Ring) recoverKey(key *Key, now, backedUp time.Time, policy Policy, evidence []Evidence) {
	expires := key.Expires
	var inDNS, leftDNS, purged, dated bool
	for _, e := range evidence {
		switch listed := e.find(key.Public); {
		case listed != nil:
			inDNS, dated = inDNS || e.Kind == FromDNS, dated || e.Kind == FromDocument
			if !listed.Expires.IsZero() && (expires.IsZero() || listed.Expires.Before(expires)) {
				expires = listed.Expires.Truncate(time.Microsecond)
			}
		case e.Kind == FromDNS:
			leftDNS = true
		case e.Kind == FromDocument:
			purged = purged || !key.Created.IsZero() && !e.Predates(key)
		default:
			purged = purged || slices.Contains(e.Withdrawn, key.Public)
		}
	}
	// The earliest that the key could have left DNS without a revocation.
	dropped := cmp.Or(expires, cmp.Or(key.Replaced, backedUp).Add(policy.Overlap)).Add(policy.DNSRetention)
	agedOut := !policy.DNSOnly && !now.Before(dropped)
	changed := !expires.Equal(key.Expires)

	switch {
	case purged:
		key.State, key.Purged = Revoked, true
	case key.State == Revoked:
	case leftDNS && !agedOut:
		// Without the date of the revocation, any expiry might cover a thief's claims.
		key.State, key.Purged = Revoked, !changed && !(dated && !expires.IsZero())
	case leftDNS:
		key.State, expires = Retired, cmp.Or(expires, now.Add(-policy.DNSRetention))
	case expires.IsZero():
		key.State = Retiring
	case !changed || inDNS || r.endedByOverlap(key, expires, policy):
		key.State = Retired
	default:
		key.State = Revoked
	}
	if key.Expires, key.sighting = expires, (sighting{}); key.State == Revoked {
		key.Expires = cmp.Or(expires, now)
	}
	key.Replaced = cmp.Or(key.Replaced, now)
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
