package dnsquery

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"
)

// Place is a name and the zone that holds it. Names end in a dot.
type Place struct {
	Name, Zone string
	// Servers are all that a stranger may ask: the zone's own, and those that its parent lists.
	Servers []Server
	// ParentUnknown says why the parent's list could not be had.
	ParentUnknown error
	// Alias is the target of a CNAME at Name, or "".
	Alias string
	// Renamed is set if Alias comes from a DNAME record above Name.
	Renamed bool
	// Wildcard is set if Name does not exist, but a wildcard CNAME answers for it. That is no alias:
	// nobody meant it for this name. WildcardTTL is how long caches follow it all the same.
	Wildcard    bool
	WildcardTTL time.Duration

	// ask reaches the server that told us about Name. It is nil in a place that was not looked up.
	ask asker
}

// Locator finds where a name's records really live.
type Locator struct {
	// Known are servers that the operator named; they are asked first.
	Known []string
	// Check, if set, stands for all authoritative servers.
	Check    []string
	Resolver Resolver
	// Port replaces 53 for servers found by their NS records.
	Port string
}

// Locate follows delegations and CNAMEs from name. The last place holds the
// records; those before it hold aliases. Unless no name server can be reached, resolvers
// are asked only about enclosing zones, so they neither hide the name nor cache its absence.
func (l Locator) Locate(ctx context.Context, name string) (chain []Place, err error) {
	w := newWalk(l)
	for name = dns.CanonicalName(name); len(chain) < maxAliases; {
		place, err := w.locate(ctx, name)
		if err != nil {
			return nil, fmt.Errorf("cannot find the zone of %s: %w", Display(name), err)
		}
		chain = append(chain, place)
		if place.Alias == "" {
			return chain, nil
		}
		name = place.Alias
	}
	return nil, aliasLoop(name)
}

// ErrAliasLoop marks CNAME records that never lead to an answer.
var ErrAliasLoop = errors.New("is a loop of CNAME records")

func aliasLoop(name string) error {
	return fmt.Errorf("%s %w; remove or correct one of them", Display(name), ErrAliasLoop)
}

func (w *walk) locate(ctx context.Context, name string) (Place, error) {
	found, err := w.contact(ctx, name)
	if err != nil {
		return Place{}, err
	}
	place := Place{Name: name, ask: found.ask}
	if isDelegation(found.reply, name) {
		place.Zone = name
		w.fillServers(ctx, &place, found.reply.Ns, found.reply.Extra)
		return place, nil
	}
	if err := place.readZoneAndAlias(ctx, found.reply); err != nil {
		return place, err
	}
	listed := new(dns.Msg)
	if len(w.Check) == 0 {
		if listed, err = place.ask(ctx, place.Zone, dns.TypeNS); err != nil {
			return place, err
		}
	}
	w.fillServers(ctx, &place, listed.Answer, listed.Extra)
	return place, nil
}

// contact finds someone who can speak about name: a server from the settings, else one
// of the zone's, else the resolver, which is all that some hosts may reach.
func (w *walk) contact(ctx context.Context, name string) (contact, error) {
	found, err := firstAuthority(ctx, Servers(slices.Concat(w.Known, w.Check)), name, dns.TypeSOA)
	if err == nil || errors.Is(err, ErrNoAnswer) && len(w.Check) > 0 {
		return found, err
	}
	zone, err := w.publicZone(ctx, parentOf(name))
	if IsServerFailure(err) {
		return found, fmt.Errorf("%w; check that its name servers are up, and that its DNSSEC is in order", err)
	}
	if err != nil {
		return found, err
	}
	servers, err := w.candidates(ctx, zone)
	if err != nil {
		return found, err
	}
	if found, err = firstAuthority(ctx, servers, name, dns.TypeSOA); err == nil {
		return found, nil
	}
	if reply, resolverErr := w.Resolver.Ask(ctx, name, dns.TypeCNAME); resolverErr == nil && !reply.Authoritative {
		return contact{reply, w.Resolver.Ask}, nil
	}
	return found, err
}

func (p *Place) readZoneAndAlias(ctx context.Context, reply *dns.Msg) (err error) {
	alias := Read(reply, p.Name, dns.TypeCNAME)
	if len(alias.Records) == 0 {
		soa := SOA(slices.Concat(reply.Answer, reply.Ns))
		if soa == nil {
			return errors.New("the answer has no SOA record")
		}
		p.Zone = dns.CanonicalName(soa.Hdr.Name)
		return nil
	}

	p.Alias = dns.CanonicalName(dns.Field(alias.Records[0], 1))
	p.Renamed = slices.ContainsFunc(reply.Answer, func(rr dns.RR) bool {
		return rr.Header().Rrtype == dns.TypeDNAME && dns.IsSubDomain(rr.Header().Name, p.Name)
	})
	p.Zone, err = zoneAround(ctx, p.ask, parentOf(p.Name))
	if errors.Is(err, errNoZone) { // nothing is written beside an alias, so a guess will do
		p.Zone = parentOf(p.Name)
	} else if err != nil {
		return err
	}
	if p.Renamed {
		return nil
	}
	p.Wildcard, err = p.onlyByWildcard(ctx, p.Name)
	if p.Wildcard {
		p.Alias = ""
		p.WildcardTTL = alias.TTL
	}
	return err
}

var errNoZone = errors.New("no enclosing zone has an SOA record")

// zoneAround returns the zone that holds name, which may be name itself.
func zoneAround(ctx context.Context, ask asker, name string) (string, error) {
	for candidate := name; ; candidate = parentOf(candidate) {
		reply, err := ask(ctx, candidate, dns.TypeSOA)
		if err != nil {
			return "", err
		}
		// After an alias, the SOA record is that of the target's zone.
		isAlias := len(Read(reply, candidate, dns.TypeCNAME).Records) > 0
		soa := SOA(slices.Concat(reply.Answer, reply.Ns))
		if soa != nil && !isAlias && dns.IsSubDomain(soa.Hdr.Name, candidate) {
			return dns.CanonicalName(soa.Hdr.Name), nil
		}
		if dns.CountLabel(candidate) <= 1 {
			return "", errNoZone
		}
	}
}

func parentOf(name string) string {
	if next, end := dns.NextLabel(name, 0); !end {
		return name[next:]
	}
	return "."
}

// Sights returns the TXT records that each server along a chain leads verifiers to.
func (l Locator) Sights(ctx context.Context, chain []Place) []Sight {
	last := chain[len(chain)-1]
	sights := AskAll(ctx, last.Servers, last.Name, dns.TypeTXT)
	for i := range sights {
		if answer := &sights[i].Answer; answer.Name != last.Name {
			answer.TTL = max(answer.TTL, last.WildcardTTL)
		}
	}
	return append(sights, l.lackingAlias(ctx, chain)...)
}

// lackingAlias returns the servers that do not give an alias of a chain, and so lead
// verifiers to no key at all.
func (l Locator) lackingAlias(ctx context.Context, chain []Place) (lacking []Sight) {
	for _, place := range chain[:len(chain)-1] {
		for _, sight := range AskAll(ctx, place.Servers, place.Name, dns.TypeCNAME) {
			records := sight.Answer.Records
			hasAlias := len(records) > 0 && strings.EqualFold(dns.Field(records[0], 1), place.Alias)
			// A server from the settings may serve only the zone that the alias leads to.
			otherZone := len(l.Check) > 0 && sight.Err != nil
			if !hasAlias && !otherZone {
				sight.Answer.Records = nil
				lacking = append(lacking, sight)
			}
		}
	}
	return lacking
}
