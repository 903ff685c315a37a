package publisher

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/keystore"
)

// Revocation says which keys end, and how.
type Revocation struct {
	// Fingerprint is one key's. Empty means every key that can sign, and with At
	// also those whose private half may have existed then or since.
	Fingerprint string
	// At is when the keys were compromised. Zero means now.
	At time.Time
	// Purge takes the keys out of mir.json, so that none of their claims verifies.
	Purge bool
}

// Revoked is a key that a revocation ended.
type Revoked struct {
	Fingerprint string    `json:"fingerprint"`
	Expires     time.Time `json:"expires"`
	// ClaimsAfter counts the stored claims that are dated after Expires.
	ClaimsAfter int64 `json:"claimsAfter"`
}

// auditTrail is a [Keys] that knows where each key came from. Without it, a key that
// was imported since the theft is taken for stolen too.
type auditTrail interface {
	History(ctx context.Context, domain string) ([]keystore.Event, error)
}

func (revocation Revocation) reachesBack() bool {
	return revocation.Fingerprint == "" && !revocation.At.IsZero()
}

func (revocation Revocation) choose(r *keystore.Ring, history []keystore.Event) (keys []*keystore.Key) {
	if revocation.reachesBack() {
		return r.ExposedSince(revocation.At.Truncate(time.Microsecond), history)
	}
	for i := range r.Keys {
		key := &r.Keys[i]
		if key.Fingerprint == revocation.Fingerprint || revocation.Fingerprint == "" && key.MaySign() {
			keys = append(keys, key)
		}
	}
	return keys
}

// Apply ends a domain's keys in every process. It needs no lock, network or settings,
// so nothing can hold it up; [Publisher.Reconcile] then updates the channels.
func (revocation Revocation) Apply(
	ctx context.Context, store Keys, ledger Ledger, clock func() keystore.Moment, name string,
) (revoked []Revoked, err error) {
	var history []keystore.Event
	if trail, kept := store.(auditTrail); kept && revocation.reachesBack() {
		history, err = trail.History(ctx, name)
		if err != nil {
			return nil, err
		}
	}
	var chosen []claim.PublicKey
	ring, err := store.Update(ctx, name, func(r *keystore.Ring) error {
		keys := revocation.choose(r, history)
		for _, key := range keys {
			chosen = append(chosen, key.Public)
		}
		if len(keys) == 0 {
			return fmt.Errorf("%s has no key %s", name, revocation.Fingerprint)
		}
		now := clock().Wall
		r.Revoke(now, cmp.Or(revocation.At, now).Truncate(time.Microsecond), revocation.Purge, keys...)
		return nil
	})
	if err != nil {
		return nil, err
	}
	for _, public := range chosen {
		key := ring.Find(public)
		count, _, err := ledger.SignedAfter(ctx, name, key.Fingerprint, key.Expires)
		if err != nil {
			return nil, fmt.Errorf("the key is revoked, but its claims could not be counted: %w", err)
		}
		revoked = append(revoked, Revoked{key.Fingerprint, key.Expires, count})
	}
	return revoked, nil
}
