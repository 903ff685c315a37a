package dnsquery

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"

	"github.com/miekg/dns"
)

// Server is one name server, which may have several addresses.
type Server struct {
	Name      string
	Addresses []string
	// Err says why it has none.
	Err error
}

// Servers describes servers that are given as host:port.
func Servers(addresses []string) (servers []Server) {
	for _, address := range addresses {
		servers = append(servers, Server{Name: address, Addresses: []string{address}})
	}
	return servers
}

// Sight is what one address of a server answered.
type Sight struct {
	Where  string
	Answer Answer
	Err    error
}

// errNoAnswer marks an address that this host cannot reach.
var errNoAnswer = errors.New("does not answer")

// AskAll asks every address of every server, without recursion. An address that
// does not answer is left out if another of the same server does, since this
// host may lack IPv4 or IPv6.
func AskAll(ctx context.Context, servers []Server, name string, qtype uint16) []Sight {
	sights := make([][]Sight, len(servers))
	var asking sync.WaitGroup
	for i, server := range servers {
		sights[i] = make([]Sight, len(server.Addresses))
		for j, address := range server.Addresses {
			asking.Go(func() { sights[i][j] = askAuthority(ctx, server, address, name, qtype) })
		}
	}
	asking.Wait()
	for i, server := range servers {
		failed := Sight{Where: server.Name, Err: server.Err}
		if len(sights[i]) > 0 {
			failed = sights[i][0]
		}
		if sights[i] = slices.DeleteFunc(sights[i], func(s Sight) bool { return errors.Is(s.Err, errNoAnswer) }); len(sights[i]) == 0 {
			sights[i] = []Sight{failed}
		}
	}
	return slices.Concat(sights...)
}

func askAuthority(ctx context.Context, server Server, address, name string, qtype uint16) Sight {
	sight := Sight{Where: server.Name}
	if len(server.Addresses) > 1 {
		sight.Where += " (" + address + ")"
	}
	reply, err := Ask(ctx, address, name, qtype, false)
	switch {
	case err != nil:
		sight.Err = err
	case !reply.Authoritative:
		sight.Err = fmt.Errorf("%s is not authoritative for %s", address, strings.TrimSuffix(name, "."))
	default:
		sight.Answer = Read(reply, name, qtype)
	}
	return sight
}

// Place is a name and the zone that holds it. Names end in a dot.
type Place struct {
	Name, Zone string
	Servers    []Server
	// Alias is the target of a CNAME at Name, or "".
	Alias string
}

// lackingAlias returns the servers that do not give an alias of a chain, and so lead
// verifiers to no key at all.
func (l Locator) lackingAlias(ctx context.Context, chain []Place) (lacking []Sight) {
	for _, place := range chain[:len(chain)-1] {
		for _, sight := range AskAll(ctx, place.Servers, place.Name, dns.TypeCNAME) {
			// A server from the settings may serve only the zone that the alias leads to.
			otherZone := len(l.Check) > 0 && sight.Err != nil
			if records := sight.Answer.Records; !otherZone && (len(records) == 0 || !strings.EqualFold(dns.Field(records[0], 1), place.Alias)) {
				sight.Answer.Records = nil
				lacking = append(lacking, sight)
			}
		}
	}
	return lacking
}

// Sights returns the TXT records that each server along a chain leads verifiers to.
func (l Locator) Sights(ctx context.Context, chain []Place) []Sight {
	last := chain[len(chain)-1]
	return append(AskAll(ctx, last.Servers, last.Name, dns.TypeTXT), l.lackingAlias(ctx, chain)...)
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
// records; those before it hold aliases. Resolvers are asked only about enclosing
// zones, so a cached "no such name" can hide nothing.
func (l Locator) Locate(ctx context.Context, name string) (chain []Place, err error) {
	for name = dns.CanonicalName(name); len(chain) < maxAliases; name = chain[len(chain)-1].Alias {
		place, err := l.locateOne(ctx, name)
		if err != nil {
			return nil, fmt.Errorf("cannot find the zone of %s: %w", strings.TrimSuffix(name, "."), err)
		}
		if chain = append(chain, place); place.Alias == "" {
			return chain, nil
		}
	}
	return nil, fmt.Errorf("%s is a loop of CNAME records", name)
}

func (l Locator) locateOne(ctx context.Context, name string) (place Place, err error) {
	place.Name = name
	reply, address, err := firstReply(ctx, Servers(slices.Concat(l.Known, l.Check)), name)
	if errors.Is(err, errNoAnswer) && len(l.Check) > 0 {
		return place, err
	}
	if err != nil || reply == nil {
		if place.Zone, place.Servers, err = l.enclosingZone(ctx, name); err != nil {
			return place, err
		}
		reply, address, err = firstReply(ctx, place.Servers, name)
	}
	if err == nil && !reply.Authoritative { // the name itself is delegated
		place.Zone, place.Servers = dns.CanonicalName(reply.Ns[0].Header().Name), l.servers(ctx, reply.Ns, reply.Extra)
		return l.checked(place), nil
	}
	if err != nil {
		return place, err
	}
	if alias := Read(reply, name, dns.TypeCNAME).Records; len(alias) > 0 {
		if place.Alias = dns.CanonicalName(dns.Field(alias[0], 1)); place.Servers == nil && len(l.Check) == 0 {
			place.Zone, place.Servers, err = l.enclosingZone(ctx, name)
		}
		return l.checked(place), err
	}
	soa := SOA(slices.Concat(reply.Answer, reply.Ns))
	if soa == nil {
		return place, fmt.Errorf("%s gives no SOA record", address)
	}
	if zone := dns.CanonicalName(soa.Hdr.Name); zone != place.Zone && len(l.Check) == 0 {
		if reply, err = Ask(ctx, address, zone, dns.TypeNS, false); err != nil {
			return place, err
		}
		place.Servers = l.servers(ctx, reply.Answer, reply.Extra)
	}
	place.Zone = dns.CanonicalName(soa.Hdr.Name)
	return l.checked(place), nil
}

func (l Locator) checked(place Place) Place {
	if len(l.Check) > 0 {
		place.Servers = Servers(l.Check)
	}
	return place
}

// firstReply returns the first answer or delegation that any server gives for name's SOA.
func firstReply(ctx context.Context, servers []Server, name string) (reply *dns.Msg, address string, err error) {
	for _, server := range servers {
		err = cmp.Or(server.Err, err)
		for _, address = range server.Addresses {
			if reply, err = Ask(ctx, address, name, dns.TypeSOA, false); err != nil {
				continue
			}
			delegated := len(reply.Ns) > 0 && reply.Ns[0].Header().Rrtype == dns.TypeNS && dns.CanonicalName(reply.Ns[0].Header().Name) == name
			if reply.Authoritative || delegated {
				return reply, address, nil
			}
			err = fmt.Errorf("%s is not authoritative for it", address)
		}
	}
	return nil, "", err
}

func (l Locator) enclosingZone(ctx context.Context, name string) (string, []Server, error) {
	for _, start := range dns.Split(name)[min(1, dns.CountLabel(name)):] {
		reply, err := l.Resolver.Ask(ctx, name[start:], dns.TypeSOA)
		if err != nil {
			return "", nil, err
		}
		soa := SOA(slices.Concat(reply.Answer, reply.Ns))
		if soa == nil || !dns.IsSubDomain(soa.Hdr.Name, name) {
			continue // an alias led to another zone's SOA
		}
		if reply, err = l.Resolver.Ask(ctx, soa.Hdr.Name, dns.TypeNS); err != nil {
			return "", nil, err
		}
		return dns.CanonicalName(soa.Hdr.Name), l.servers(ctx, reply.Answer, reply.Extra), nil
	}
	return "", nil, errors.New("no enclosing zone has an SOA record")
}

// servers turns NS records into addresses. The list is never empty, so that "every
// server has the key" can never hold for want of servers.
func (l Locator) servers(ctx context.Context, records, glue []dns.RR) (servers []Server) {
	for _, rr := range records {
		ns, ok := rr.(*dns.NS)
		if !ok {
			continue
		}
		server := Server{Name: strings.ToLower(strings.TrimSuffix(ns.Ns, "."))}
		addrs, err := l.Resolver.Addresses(ctx, server.Name)
		if err != nil {
			extra := &dns.Msg{Answer: glue}
			if addrs = addresses(Read(extra, ns.Ns, dns.TypeA), Read(extra, ns.Ns, dns.TypeAAAA)); len(addrs) == 0 {
				server.Err = err
			}
		}
		for _, addr := range addrs {
			server.Addresses = append(server.Addresses, net.JoinHostPort(addr.Unmap().String(), cmp.Or(l.Port, "53")))
		}
		slices.Sort(server.Addresses)
		servers = append(servers, server)
	}
	if len(servers) == 0 {
		return []Server{{Name: "the zone", Err: errors.New("it has no NS records")}}
	}
	slices.SortFunc(servers, func(a, b Server) int { return strings.Compare(a.Name, b.Name) })
	return servers
}
