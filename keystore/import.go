package keystore

import (
	"cmp"
	"crypto/ed25519"
	"fmt"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
)

// Import adds keys from elsewhere. A private key is the next to sign. A public
// key stays published: with its expiry, or else with one after the overlap.
func (r *Ring) Import(now time.Time, imported Import) error {
	before := r.inDocument()
	if imported.Private != nil {
		if err := r.importPrivate(now, imported.Private); err != nil {
			return err
		}
	}
	for _, public := range imported.Public {
		if err := r.importPublic(now, public); err != nil {
			return err
		}
	}
	if r.Full() && r.inDocument() > before {
		return fmt.Errorf(`%s would have %d keys, too many for verifiers; leave out the oldest, `+
			`or make room with "mir-keyd keys prune"`, r.Domain, r.inDocument())
	}
	return nil
}

func (r *Ring) importPrivate(now time.Time, private ed25519.PrivateKey) error {
	created := now
	if known := r.Find(publicHalf(private)); known != nil {
		if known.MaySign() {
			return nil
		}
		if known.State != Retiring || !known.Activated.IsZero() {
			return fmt.Errorf("key %s is %s and never signs again; it stays as it is", known.ShortID(), known.State)
		}
		created = known.Created // its public half was imported first
		r.Keys = slices.DeleteFunc(r.Keys, func(k Key) bool { return k.Public == publicHalf(private) })
	}
	// A seed and a public key look alike in base64, and only one is secret.
	if mistaken := r.Find(claim.PublicKey(private.Seed())); mistaken != nil {
		return fmt.Errorf("this is the public half of key %s; import its private key", mistaken.ShortID())
	}
	at := slices.IndexFunc(r.Keys, func(k Key) bool { return k.State == Next })
	if at < 0 {
		at = len(r.Keys)
	}
	r.note(now, r.addNext(at, private, created), eventImported, importedPrivate)
	return nil
}

func (r *Ring) importPublic(now time.Time, public claim.Key) error {
	public.Created = cmp.Or(public.Created, now).Truncate(time.Microsecond)
	public.Expires = public.Expires.Truncate(time.Microsecond)
	mistaken := r.Find(publicHalf(ed25519.NewKeyFromSeed(public.Public[:])))
	if mistaken != nil && mistaken.State != Revoked {
		return fmt.Errorf(`a public key of this file was imported as a private one, so anyone can sign as key %s; `+
			`run "mir-keyd revoke %[1]s --purge"`, mistaken.ShortID())
	}
	known := r.Find(public.Public)
	if known == nil {
		key := newKey(public, Retired)
		if public.Expires.IsZero() {
			key.State = Retiring
			key.Replaced = now
		}
		r.Keys = slices.Insert(r.Keys, 0, key)
		r.note(now, &key, eventImported, importedPublic)
		return nil
	}
	if known.MaySign() && !public.Expires.IsZero() {
		return fmt.Errorf(`the file gives key %s an expiry, but here it is %s; `+
			`if it must not sign, run "mir-keyd revoke %[1]s" first`, known.ShortID(), known.State)
	}
	if public.Created.Before(known.Created) {
		known.Created = public.Created
	}
	before := *known
	if known.State == Retired { // it may have been pruned
		known.Purged = false
	}
	if !public.Expires.IsZero() {
		known.Expires = earlierExpiry(known.Expires, public.Expires)
		if known.sighting.Undated { // it was purged only for want of this date
			known.Purged = false
			known.sighting.Undated = false
		}
		if known.State == Retiring {
			known.State = Retired
		}
	}
	if *known != before {
		r.note(now, known, eventImported, "expires "+known.Expires.Format(time.RFC3339))
	}
	return nil
}
