package verifier

import (
	"context"
	"crypto/x509"
	"net"
	"net/netip"
	"net/url"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/protocol/discover"
	"github.com/mir-keyd/mir-keyd/internal/protocol/keyfetch"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

// Channel is where a domain's keys were read.
type Channel string

// The channels. A valid HTTPS document is final; DNS is the fallback.
const (
	HTTPS Channel = "https"
	DNS   Channel = "dns"
)

// KeySet is what a domain publishes. An empty set is a definite "none".
type KeySet struct {
	Keys    []claim.Key
	Channel Channel
	TTL     time.Duration
	// NoDocument is set with keys from DNS if the site surely has no mir.json, and is not merely down.
	// Without it, the verdict on a key that is not among them is [Verdict.Unavailable].
	NoDocument bool
}

// Source looks up a domain's keys. An error means that it could not find out.
type Source interface {
	Lookup(ctx context.Context, domain string) (KeySet, error)
}

// Discovery is the [Source] that asks the domain itself. It is safe on a public
// server, where a stranger picks the domain: time, size and redirects are
// bounded, and only public addresses are dialled. The zero value is ready to use.
type Discovery struct {
	// Resolvers are host:port pairs. Empty means the system's.
	Resolvers []string
	// RootCAs replaces the system's roots.
	RootCAs *x509.CertPool
	// AllowNetworks lists non-public ranges that may be dialled.
	AllowNetworks []netip.Prefix
	// Proxy is an HTTP proxy. The environment is never consulted.
	Proxy *url.URL
	// Dial replaces the connection to an address that has passed the guard.
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
}

// Lookup reads the domain's mir.json, or its TXT records where that is unavailable.
func (d *Discovery) Lookup(ctx context.Context, domain string) (KeySet, error) {
	fetcher := keyfetch.Fetcher{
		Resolver:      d.Resolvers,
		RootCAs:       d.RootCAs,
		AllowNetworks: d.AllowNetworks,
		Proxy:         d.Proxy,
		Dial:          d.Dial,
	}
	found, err := discover.Keys(ctx, &fetcher, typed.Name(domain))
	return KeySet{Keys: found.Keys, Channel: Channel(found.Channel), TTL: found.TTL, NoDocument: found.NoDocument}, err
}
