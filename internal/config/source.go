package config

import (
	"context"

	"github.com/mir-keyd/mir-keyd/internal/protocol/discover"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// KeySource returns discovery for a verifier. Only the names of these settings' own
// domains may lead to a private address, or are left to the proxy to resolve.
func (c *Config) KeySource(discovery *verifier.Discovery) verifier.Source {
	return keySource{config: c, discovery: discovery}
}

type keySource struct {
	config    *Config
	discovery *verifier.Discovery
}

func (s keySource) Lookup(ctx context.Context, domain string) (verifier.KeySet, error) {
	own := s.config.Domain(domain)
	if own == nil {
		return s.discovery.Lookup(ctx, domain)
	}
	found, err := discover.Keys(ctx, &Observer(domain, own, s.discovery).Fetcher, domain)
	return verifier.KeySet{
		Keys:       found.Keys,
		Channel:    verifier.Channel(found.Channel),
		TTL:        found.TTL,
		NoDocument: found.NoDocument,
	}, err
}
