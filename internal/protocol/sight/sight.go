// Package sight looks at a domain's keys as a stranger would: from the parent's delegation,
// through a recursive resolver, and at every address of the site. The gate on signing,
// status and doctor all judge this one look, so that they cannot disagree.
//
// This host is not the world. A check that cannot be made from here becomes a [Note],
// and the others go on.
package sight

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/miekg/dns"

	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	"github.com/mir-keyd/mir-keyd/internal/protocol/keyfetch"
)

// Observer looks at one domain.
type Observer struct {
	Domain string
	// URL, if set, replaces the domain's own.
	URL     string
	Fetcher keyfetch.Fetcher
	Locator dnsquery.Locator
	// Zone, if set, is the zone that holds the TXT records.
	Zone string
	// Builtin is set if the daemon itself serves them.
	Builtin bool
}

// Note is something that limits a look, or explains what it found.
type Note struct {
	// Check names the kind, as doctor's findings do.
	Check        string
	Message, Fix string
}

func (n Note) String() string { return n.Message + "; " + n.Fix }

// NamesItsFix reports whether a fault's own text says what to do.
func NamesItsFix(err error) bool {
	return errors.Is(err, ErrBogus) || errors.Is(err, errNotPublic) || errors.Is(err, dnsquery.ErrNotDelegated)
}

// Depth is how far a look goes.
type Depth int

// A look just before a write is shallow: it must not leave the old answer in a resolver's cache.
const (
	Shallow Depth = iota
	Full
)

// Look is all that was seen.
type Look struct {
	Site    Site
	Records Records
}

// Look looks at the site and, unless chain is empty, at the TXT records.
func (o *Observer) Look(ctx context.Context, chain []dnsquery.Place, depth Depth) (look Look) {
	var looking sync.WaitGroup
	looking.Go(func() { look.Site = o.site(ctx, depth) })
	if len(chain) > 0 {
		look.Records = o.Records(ctx, chain, depth)
	}
	looking.Wait()
	return look
}

// Locate finds where a name's TXT records are kept.
func (o *Observer) Locate(ctx context.Context, name string) ([]dnsquery.Place, error) {
	name = dns.Fqdn(name)
	if o.Builtin && len(o.Locator.Check) > 0 {
		return []dnsquery.Place{{Name: name, Zone: name, Servers: dnsquery.Servers(o.Locator.Check)}}, nil
	}
	chain, err := o.Locator.Locate(ctx, name)
	if o.Zone == "" {
		return chain, err
	}

	zone := dns.Fqdn(o.Zone)
	if err != nil && dns.IsSubDomain(zone, name) {
		// Writing can go on, which matters in a revocation; looking cannot.
		unknown := []dnsquery.Server{{Name: "the name servers", Err: err}}
		return []dnsquery.Place{{Name: name, Zone: zone, Servers: unknown}}, nil
	}
	if err != nil {
		return nil, err
	}
	last := &chain[len(chain)-1]
	if !dns.IsSubDomain(zone, last.Name) {
		return nil, fmt.Errorf("%s is outside dns.zone %q; correct or remove that setting", last.Name, o.Zone)
	}
	last.Zone = zone
	return chain, nil
}
