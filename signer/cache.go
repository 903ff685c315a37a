package signer

import (
	"context"
	"sync"

	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/registry"
)

// perDomain caches one value for each configured domain.
type perDomain[V comparable] struct{ values sync.Map }

func (c *perDomain[V]) get(
	ctx context.Context, domain string, load func(context.Context, string) (V, error),
) (V, error) {
	if known, ok := c.values.Load(domain); ok {
		return known.(V), nil
	}
	value, err := load(ctx, domain)
	if err == nil {
		c.values.Store(domain, value)
	}
	return value, err
}

// forget drops a value, unless a newer one has taken its place.
func (c *perDomain[V]) forget(domain string, stale V) { c.values.CompareAndDelete(domain, stale) }

// forget drops from the caches what an entry's condition was made of.
func (s *Signer) forget(domain string, condition registry.Condition) {
	switch used := condition.(type) {
	case *keystore.SigningKey:
		s.signingKeys.forget(domain, used)
	case keyAndDerivation:
		s.signingKeys.forget(domain, used.key)
		s.derivations.forget(domain, used.derivation)
	}
}
