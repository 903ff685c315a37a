package erasure

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/registry"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// An erasure cannot be undone, so only a key that its domain stands behind right now may ask for one.

// currentKey returns a key that may ask, or why it may not.
func (in *Inbox) currentKey(ctx context.Context, domain, fingerprint string) (claim.PublicKey, error) {
	find := in.discoverKey
	if in.config.Domain(domain) != nil {
		find = in.ownKey
	}
	key, err := find(ctx, domain, fingerprint)
	if err != nil {
		return claim.PublicKey{}, err
	}
	// The allowance for clocks counts against the key here: ours may be behind the one that dated a revocation.
	if !key.Expires.IsZero() && key.Expires.Before(in.now().Add(claim.ClockSkew)) {
		return claim.PublicKey{}, keyEnded(domain, fingerprint)
	}
	return key.Public, nil
}

func (in *Inbox) ownKey(ctx context.Context, domain, fingerprint string) (claim.Key, error) {
	ring, err := in.keys.Load(ctx, domain)
	if err != nil {
		return claim.Key{}, err
	}
	i := slices.IndexFunc(ring.Keys, func(k keystore.Key) bool { return k.Fingerprint == fingerprint })
	if i < 0 || ring.Keys[i].Purged {
		return claim.Key{}, keyNotFound(domain, fingerprint)
	}
	return ring.Keys[i].Key, nil
}

func (in *Inbox) discoverKey(ctx context.Context, domain, fingerprint string) (claim.Key, error) {
	key, _, err := in.verifier.FindKey(ctx, domain, fingerprint)
	if _, definite := errors.AsType[*claim.Error](err); definite {
		return key, keyNotFound(domain, fingerprint)
	}
	if err != nil { // its text may name this network's resolvers
		return key, httpapi.Unavailable("KEY_LOOKUP_FAILED", 5*time.Second,
			`the keys of %s could not be looked up; retry later, or run "mir-keyd doctor %[1]s"`, domain)
	}
	return key, nil
}

func keyNotFound(domain, fingerprint string) error {
	return httpapi.Errorf(http.StatusUnprocessableEntity, string(claim.KeyNotFound),
		"%s does not publish key %.8s", domain, fingerprint)
}

func keyEnded(domain, fingerprint string) error {
	return httpapi.Errorf(http.StatusUnprocessableEntity, string(claim.KeyExpired),
		"key %.8s of %s has expired or been revoked", fingerprint, domain)
}

// freshKeys is discovery whose answers are not cached, and never undo an end that the registry has seen.
// A verifier on it still looks a domain up only once in a few seconds.
type freshKeys struct {
	source   verifier.Source
	registry *registry.Service
}

var errSiteDown = errors.New("the site is down, and DNS does not say when a key ends")

func (f freshKeys) Lookup(ctx context.Context, domain string) (verifier.KeySet, error) {
	set, err := f.source.Lookup(ctx, domain)
	if err != nil {
		return set, err
	}
	history, err := f.registry.History(ctx, domain)
	if err != nil && httpapi.Public(err).Status != http.StatusNotFound {
		return set, err
	}

	dnsStandsIn := set.Channel == verifier.DNS && !set.NoDocument
	ended := map[claim.PublicKey]registry.SeenKey{}
	for _, seen := range history.Keys {
		if dnsStandsIn && seen.Channel == verifier.HTTPS && seen.Standing != registry.Withdrawn {
			return set, errSiteDown
		}
		if seen.Standing != registry.Published {
			ended[seen.Public] = seen
		}
	}

	published := set.Keys
	set.Keys = nil
	set.TTL = 0
	for _, key := range published {
		seen := ended[key.Public]
		if seen.Standing == registry.Expired {
			key.Expires = *seen.Expires
		}
		if seen.Standing != registry.Withdrawn {
			set.Keys = append(set.Keys, key)
		}
	}
	return set, nil
}
