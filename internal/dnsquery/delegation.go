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
	"time"

	"github.com/miekg/dns"
)

// ErrNotDelegated marks a server of the parent zone that sends strangers nowhere.
var ErrNotDelegated = errors.New("it has no NS records")

// parentTimeout bounds what a firewall that drops packets can cost.
const parentTimeout = 2 * time.Second

// walk is one search for name servers. It asks each parent once.
type walk struct {
	Locator
	delegations map[string]delegation
}

// delegation is the servers that a zone's parent sends strangers to, or why they are unknown.
type delegation struct {
	servers []Server
	err     error
}

func newWalk(l Locator) *walk { return &walk{Locator: l, delegations: map[string]delegation{}} }

// Authorities returns the servers that the parent lists for the zone around a host. Unlike
// the resolver's list, this one cannot come from a company's inner copy of the zone.
func (l Locator) Authorities(ctx context.Context, host string) ([]Server, error) {
	w := newWalk(l)
	zone, err := w.publicZone(ctx, dns.CanonicalName(host))
	if err != nil {
		return nil, err
	}
	if dns.CountLabel(zone) < 2 {
		return nil, fmt.Errorf("the resolver knows no zone of %s", host)
	}
	found := w.delegation(ctx, zone)
	return found.servers, found.err
}

// publicZone returns the zone that holds name for strangers. A resolver's own records can hide
// where a zone starts, or start one that only it knows, so the parent has the last word.
func (w *walk) publicZone(ctx context.Context, name string) (string, error) {
	for candidate := name; dns.CountLabel(candidate) > 1; candidate = parentOf(candidate) {
		reply, err := w.Resolver.Ask(ctx, candidate, dns.TypeSOA)
		if IsServerFailure(err) && w.resolves(ctx, candidate) {
			name = parentOf(candidate)
			continue
		}
		if err != nil {
			return "", err
		}
		soa := SOA(reply.Answer)
		isApex := soa != nil && strings.EqualFold(soa.Hdr.Name, candidate)
		if !isApex && !reply.Authoritative {
			continue
		}
		parent := w.delegation(ctx, candidate)
		delegated := slices.ContainsFunc(parent.servers, func(s Server) bool { return s.InParent })
		if delegated || isApex && parent.err != nil {
			return candidate, nil
		}
	}
	return zoneAround(ctx, w.Resolver.Ask, name)
}

// resolves tells a name that is broken from one that only fails for its SOA record, as it does
// with some forwarders, and when it is an alias of a load balancer that knows only addresses.
func (w *walk) resolves(ctx context.Context, name string) bool {
	if dns.CountLabel(name) <= 2 { // that is a zone, if anything
		return false
	}
	_, err := w.Resolver.Ask(ctx, name, dns.TypeCNAME)
	return err == nil
}

// fillServers gives a place its servers, from the zone's own NS records and the parent's.
func (w *walk) fillServers(ctx context.Context, place *Place, records, glue []dns.RR) {
	if len(w.Check) > 0 {
		place.Servers = Servers(w.Check)
		return
	}
	parent := w.delegation(ctx, place.Zone)
	place.Servers = merge(w.servers(ctx, records, glue), parent.servers)
	place.ParentUnknown = parent.err
}

// candidates returns a zone's servers, those most likely to have the public copy first:
// the resolver alone may know an inner copy's, and the parent alone a former host's.
func (w *walk) candidates(ctx context.Context, zone string) ([]Server, error) {
	reply, err := w.Resolver.Ask(ctx, zone, dns.TypeNS)
	if err != nil {
		return nil, err
	}
	servers := merge(w.servers(ctx, reply.Answer, reply.Extra), w.delegation(ctx, zone).servers)
	rank := func(s Server) int {
		switch {
		case s.ParentOnly:
			return 1
		case s.InParent:
			return 0
		}
		return 2
	}
	slices.SortStableFunc(servers, func(a, b Server) int { return rank(a) - rank(b) })
	return servers, nil
}

// merge joins a zone's own servers and its parent's. The parent's glue may give a server other addresses.
func merge(own, fromParent []Server) []Server {
	servers := slices.Clone(own)
	for _, listed := range fromParent {
		at := slices.IndexFunc(servers, func(s Server) bool { return s.Name == listed.Name })
		if at < 0 || errors.Is(listed.Err, ErrNotDelegated) {
			listed.ParentOnly = true
			servers = append(servers, listed)
			continue
		}
		server := &servers[at]
		server.InParent = true
		server.Addresses = sortedSet(slices.Concat(server.Addresses, listed.Addresses))
		if len(server.Addresses) > 0 {
			server.Err = nil
		}
	}
	return servers
}

func sortedSet(list []string) []string {
	slices.Sort(list)
	return slices.Compact(list)
}

func (w *walk) delegation(ctx context.Context, zone string) delegation {
	found, known := w.delegations[zone]
	if !known {
		ctx, cancel := w.Resolver.WithTimeout(ctx, parentTimeout)
		defer cancel()
		found.servers, found.err = w.askParent(ctx, zone)
		w.delegations[zone] = found
	}
	return found
}

func (w *walk) askParent(ctx context.Context, zone string) ([]Server, error) {
	parent, err := zoneAround(ctx, w.Resolver.Ask, parentOf(zone))
	if err != nil {
		return nil, err
	}
	if parent == "." {
		return nil, errors.New("there is no zone between it and the root")
	}
	replies, err := w.referrals(ctx, parent, zone)
	if err != nil {
		return nil, err
	}

	var records, glue []dns.RR
	var servers []Server
	for server, reply := range replies {
		// A server that holds the zone as well answers with the zone's own list.
		listed := Read(&dns.Msg{Answer: slices.Concat(reply.Answer, reply.Ns)}, zone, dns.TypeNS).Records
		if len(listed) == 0 {
			lack := fmt.Errorf("%w for %s, so it sends verifiers nowhere; add them in %s",
				ErrNotDelegated, Display(zone), Display(parent))
			servers = append(servers, Server{Name: server, Err: lack})
		}
		records = append(records, listed...)
		glue = append(glue, reply.Extra...)
	}
	slices.SortFunc(servers, byName)
	if len(records) == 0 {
		return servers, nil
	}
	for _, server := range w.servers(ctx, records, nil) {
		server.Addresses = sortedSet(append(server.Addresses, w.glueAddresses(server.Name, glue)...))
		if len(server.Addresses) > 0 {
			server.Err = nil
		}
		server.InParent = true
		server.ParentTTL = time.Duration(records[0].Header().Ttl) * time.Second
		servers = append(servers, server)
	}
	return servers, nil
}

// registrySample is how many of a top-level zone's servers are tried. They agree, and there may be 13.
const registrySample = 3

// referrals returns what the parent's servers say about zone, by server. Below a top-level
// zone the parent is an ordinary one, whose servers may differ, so each is asked.
func (w *walk) referrals(ctx context.Context, parent, zone string) (map[string]*dns.Msg, error) {
	if dns.CountLabel(parent) == 1 {
		listed, err := w.Resolver.Ask(ctx, parent, dns.TypeNS)
		if err != nil {
			return nil, err
		}
		records := Read(listed, parent, dns.TypeNS).Records
		sample := w.servers(ctx, records[:min(len(records), registrySample)], listed.Extra)
		found, err := askReferral(ctx, sample, zone)
		return map[string]*dns.Msg{"the zone " + Display(parent): found.reply}, err
	}

	servers, err := w.candidates(ctx, parent)
	if err != nil {
		return nil, err
	}
	found := make([]contact, len(servers))
	failures := make([]error, len(servers))
	var asking sync.WaitGroup
	for i := range servers {
		asking.Go(func() { found[i], failures[i] = askReferral(ctx, servers[i:i+1], zone) })
	}
	asking.Wait()
	replies := map[string]*dns.Msg{}
	for i, server := range servers {
		innerCopy := servers[0].InParent && !server.InParent
		if failures[i] == nil && !innerCopy {
			replies[server.Name] = found[i].reply
		}
	}
	if len(replies) == 0 {
		return nil, cmp.Or(failures...)
	}
	return replies, nil
}

func askReferral(ctx context.Context, servers []Server, zone string) (contact, error) {
	ctx, cancel := context.WithTimeout(ctx, parentTimeout)
	defer cancel()
	return firstAuthority(ctx, servers, zone, dns.TypeNS)
}

// servers turns NS records into addresses. The list is never empty, so that "every
// server has the key" can never hold for want of servers.
func (w *walk) servers(ctx context.Context, records, glue []dns.RR) []Server {
	var names []string
	for _, rr := range records {
		if ns, ok := rr.(*dns.NS); ok {
			names = append(names, strings.ToLower(strings.TrimSuffix(ns.Ns, ".")))
		}
	}
	if len(names) == 0 {
		return []Server{{Name: "the zone", Err: errors.New("it has no NS records")}}
	}
	names = sortedSet(names)
	servers := make([]Server, len(names))
	var resolving sync.WaitGroup
	for i, name := range names {
		resolving.Go(func() { servers[i] = w.resolve(ctx, name, glue) })
	}
	resolving.Wait()
	return servers
}

func (w *walk) resolve(ctx context.Context, name string, glue []dns.RR) Server {
	server := Server{Name: name}
	addrs, err := w.Resolver.AddressesInDNS(ctx, name)
	if err != nil {
		server.Addresses = sortedSet(w.glueAddresses(name, glue))
		if len(server.Addresses) > 0 {
			return server
		}
		addrs, server.Err = w.Resolver.Addresses(ctx, name) // this host's own files come last
	}
	for _, addr := range addrs {
		server.Addresses = append(server.Addresses, w.withPort(addr.String()))
	}
	slices.Sort(server.Addresses)
	return server
}

func (w *walk) glueAddresses(name string, glue []dns.RR) (addresses []string) {
	for _, qtype := range []uint16{dns.TypeA, dns.TypeAAAA} {
		for _, addr := range Read(&dns.Msg{Answer: glue}, name, qtype).Addresses() {
			addresses = append(addresses, w.withPort(addr.String()))
		}
	}
	return addresses
}

func (w *walk) withPort(host string) string { return net.JoinHostPort(host, cmp.Or(w.Port, "53")) }

func byName(a, b Server) int { return strings.Compare(a.Name, b.Name) }
