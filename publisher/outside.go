package publisher

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	"github.com/mir-keyd/mir-keyd/internal/protocol/keyfetch"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// view is what one URL or name server shows.
type view struct {
	channel verifier.Channel
	where   string
	keys    []claim.Key
	// foreign holds what is there besides usable keys.
	foreign  []string
	lifetime time.Duration
	// err is set if there was no usable answer.
	err error
}

// outside is the world as verifiers see it.
type outside interface {
	https(ctx context.Context) view
	// locate finds where a name's TXT records are kept.
	locate(ctx context.Context, name string) ([]dnsquery.Place, error)
	// dns asks every authoritative server along a chain from locate.
	dns(ctx context.Context, chain []dnsquery.Place) []view
}

type network struct {
	domain, url string
	fetcher     *keyfetch.Fetcher
	locator     dnsquery.Locator
	zone        string
	builtin     bool
}

func newNetwork(d *config.Domain, fetcher *keyfetch.Fetcher) *network {
	n := &network{domain: d.Name, url: d.CheckURL, fetcher: fetcher, locator: Locator(d, fetcher.Resolver)}
	if d.DNS != nil {
		n.zone = d.DNS.Zone
		n.builtin = d.DNS.Provider == config.Builtin
	}
	return n
}

// Locator finds a domain's name servers as its settings say. d may be nil.
func Locator(d *config.Domain, resolvers []string) dnsquery.Locator {
	locator := dnsquery.Locator{Resolver: resolvers}
	if d != nil && d.DNS != nil {
		locator.Check = d.DNS.CheckServers
		if d.DNS.Server != "" {
			locator.Known = []string{d.DNS.Server}
		}
	}
	return locator
}

// maxSharedLifetime keeps a site that lets CDNs cache for a year from blocking rotation.
const maxSharedLifetime = 24 * time.Hour

func (n *network) https(ctx context.Context) view {
	response, err := n.fetcher.Get(ctx, n.domain, n.url)
	v := view{channel: verifier.HTTPS, where: response.URL, keys: response.Document.Keys, err: err}
	if err == nil {
		v.lifetime = max(response.Lifetime(), min(response.SharedLifetime(), maxSharedLifetime))
	}
	return v
}

func (n *network) locate(ctx context.Context, name string) ([]dnsquery.Place, error) {
	name = dns.Fqdn(name)
	direct := []dnsquery.Place{{Name: name, Zone: dns.Fqdn(n.zone), Servers: dnsquery.Servers(n.locator.Check)}}
	if n.builtin && len(n.locator.Check) > 0 {
		return direct, nil
	}
	chain, err := n.locator.Locate(ctx, name)
	switch {
	case n.zone == "":
		return chain, err
	case err != nil && dns.IsSubDomain(direct[0].Zone, name):
		// Writing can go on, which matters in a revocation; looking cannot.
		direct[0].Servers = []dnsquery.Server{{Name: "the name servers", Err: err}}
		return direct, nil
	case err != nil:
		return nil, err
	}
	last := &chain[len(chain)-1]
	last.Zone = direct[0].Zone
	if !dns.IsSubDomain(last.Zone, last.Name) {
		return nil, fmt.Errorf("%s is outside dns.zone %q; correct or remove that setting", last.Name, n.zone)
	}
	return chain, nil
}

func (n *network) dns(ctx context.Context, chain []dnsquery.Place) (views []view) {
	for _, sight := range n.locator.Sights(ctx, chain) {
		v := view{channel: verifier.DNS, where: sight.Where, lifetime: sight.Answer.TTL, err: sight.Err}
		v.keys, v.foreign = splitValues(sight.Answer.Texts())
		views = append(views, v)
	}
	return views
}

func splitValues(texts []string) (keys []claim.Key, foreign []string) {
	for _, text := range texts {
		if public, ok := claim.ParseTXT(text); ok {
			keys = append(keys, claim.Key{Public: public})
		} else {
			foreign = append(foreign, text)
		}
	}
	return keys, foreign
}

// answered reports whether the view says for sure which keys are there.
func (v view) answered() bool { return v.err == nil || errors.Is(v.err, keyfetch.ErrNoDocument) }

// serves reports whether a verifier would find a key there, without an expiry.
func (v view) serves(public claim.PublicKey) bool {
	return slices.ContainsFunc(v.keys, func(k claim.Key) bool { return k.Public == public && k.Expires.IsZero() })
}
