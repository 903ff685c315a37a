// Package discover finds a domain's keys as a verifier does: in its mir.json, or else in DNS.
package discover

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/miekg/dns"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/protocol/keyfetch"
)

// Found is what a domain publishes. No keys is a definite "none".
type Found struct {
	Keys []claim.Key
	// Channel is "https" or "dns".
	Channel string
	TTL     time.Duration
	// NoDocument is set with keys from DNS if the site surely has no mir.json, and is not merely down.
	NoDocument bool
}

// Keys looks a domain up. An error means that it could not find out.
func Keys(ctx context.Context, fetcher *keyfetch.Fetcher, domain string) (Found, error) {
	if !claim.ValidDomain(domain) {
		return Found{}, fmt.Errorf("%.80q is not a host name", domain)
	}
	response, httpsErr := fetcher.Get(ctx, domain, "")
	if httpsErr == nil {
		ttl := max(0, response.Lifetime()-response.Age())
		return Found{Keys: response.Document.Keys, Channel: "https", TTL: ttl}, nil
	}

	answer, err := fetcher.Resolver.Lookup(ctx, claim.TXTLabel+"."+domain, dns.TypeTXT)
	if err != nil {
		return Found{}, fmt.Errorf("HTTPS: %w; DNS: %w", httpsErr, err)
	}
	found := Found{Channel: "dns", TTL: answer.TTL, NoDocument: errors.Is(httpsErr, keyfetch.ErrNoDocument)}
	for _, text := range answer.Texts() {
		if public, ok := claim.ParseTXT(text); ok {
			found.Keys = append(found.Keys, claim.Key{Public: public})
		}
	}
	// A site that is down may be the only place where this domain publishes.
	if len(found.Keys) == 0 && !found.NoDocument {
		return Found{}, fmt.Errorf("HTTPS: %w; DNS: no key records", httpsErr)
	}
	return found, nil
}
