package sight

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	"github.com/mir-keyd/mir-keyd/internal/protocol/keyfetch"
)

// address is one way to a host.
type address struct {
	host string
	// addr is not valid where the name is left to the proxy, or to fail as it does for verifiers.
	addr netip.Addr
	// onlyForStrangers is set if this host would not go there by itself, and so may be unable to.
	onlyForStrangers bool
}

// hostAddresses is every way to a host. There is at least one.
type hostAddresses struct {
	host      string
	addresses []address
	// fault says why strangers cannot find the host, even if this one can.
	fault  error
	dnssec dnsquery.Resolved
	ttl    time.Duration
	notes  []Note
}

func (h hostAddresses) list() (addrs []netip.Addr) {
	for _, one := range h.addresses {
		if one.addr.IsValid() {
			addrs = append(addrs, one.addr)
		}
	}
	return addrs
}

func (h *hostAddresses) add(addrs []netip.Addr, onlyForStrangers bool) {
	slices.SortFunc(addrs, netip.Addr.Compare)
	for _, addr := range addrs {
		if !slices.Contains(h.list(), addr) {
			h.addresses = append(h.addresses, address{h.host, addr, onlyForStrangers})
		}
	}
}

var errNotPublic = errors.New("has no address in public DNS")

// publicTimeout bounds each wait for a silent server, in the search for strangers' addresses.
const publicTimeout = 2 * time.Second

// findAddresses joins the addresses that this host is given, perhaps by /etc/hosts or
// by a company's inner DNS, with those that strangers are.
func (o *Observer) findAddresses(ctx context.Context, host string, depth Depth) hostAddresses {
	found := hostAddresses{host: host}
	var public publicAddresses
	var searching sync.WaitGroup
	if depth == Full && o.URL == "" {
		searching.Go(func() { public = o.findPublicAddresses(ctx, host) })
	}
	proxied := o.Fetcher.Proxy != nil
	if !proxied {
		own, _ := o.Fetcher.Resolver.Addresses(ctx, host) // the fetch by name reports a failure
		found.add(own, false)
	}
	searching.Wait()

	knownHere := len(found.addresses) > 0
	if !knownHere {
		found.addresses = []address{{host: host}}
	}
	if !proxied || len(public.addrs) > 1 { // the proxy would pick just one
		found.add(public.addrs, true)
	}
	found.dnssec = public.dnssec
	found.ttl = public.ttl
	switch {
	case public.dnssec.Protection == dnsquery.Bogus:
		found.fault = bogusError(host, public.dnssec)
	case knownHere && public.denied:
		found.fault = fmt.Errorf("%w: %s %w, only in this host's files or its resolver's inner zone; "+
			"add one, or set check_url if no verifier is outside", keyfetch.ErrNoDocument, host, errNotPublic)
	}
	if public.unchecked != nil && !proxied {
		found.notes = append(found.notes, Note{"delegation",
			fmt.Sprintf("the addresses of %s are taken from this host's resolver alone: %v", host, public.unchecked),
			"the full check takes a recursive resolver, and DNS queries from this host to any server"})
	}
	return found
}

// publicAddresses is what DNS tells strangers about a host.
type publicAddresses struct {
	addrs []netip.Addr
	ttl   time.Duration
	// denied is set if the host surely has none.
	denied bool
	dnssec dnsquery.Resolved
	// unchecked says why the servers that the parent lists were not asked.
	unchecked error
}

func (o *Observer) findPublicAddresses(ctx context.Context, host string) (found publicAddresses) {
	ctx, cancel := o.Locator.Resolver.WithTimeout(ctx, publicTimeout)
	defer cancel()
	var resolved []netip.Addr
	var resolverErr error
	var dnssec dnsquery.Resolved
	var asking sync.WaitGroup
	asking.Go(func() { dnssec, _ = o.Locator.Resolver.Resolve(ctx, host, dns.TypeA) })
	asking.Go(func() { resolved, resolverErr = o.Locator.Resolver.AddressesInDNS(ctx, host) })
	found.unchecked = found.askDelegated(ctx, o.Locator, host)
	asking.Wait()

	found.dnssec = dnssec
	found.denied = len(found.addrs) == 0
	if found.unchecked != nil {
		found.denied = dnsquery.IsNotFound(resolverErr)
	}
	found.addrs = append(found.addrs, resolved...)
	if dnssec.Reply != nil && len(resolved) > 0 {
		found.ttl = max(found.ttl, dnsquery.Read(dnssec.Reply, host, dns.TypeA).TTL)
	}
	return found
}

// askDelegated asks every server that the parent lists: a former DNS host may still
// lead to a former web server. It fails unless it finds an address, or that there is none.
func (p *publicAddresses) askDelegated(ctx context.Context, locator dnsquery.Locator, host string) error {
	servers, err := locator.Authorities(ctx, host)
	if err != nil {
		return err
	}
	direct, cancel := context.WithTimeout(ctx, publicTimeout)
	defer cancel()
	var v6 []dnsquery.Sight
	var asking sync.WaitGroup
	asking.Go(func() { v6 = dnsquery.AskAll(direct, servers, host, dns.TypeAAAA) })
	v4 := dnsquery.AskAll(direct, servers, host, dns.TypeA)
	asking.Wait()

	aliases := map[string]bool{}
	for _, sight := range slices.Concat(v4, v6) {
		switch answer := sight.Answer; {
		case len(answer.Records) > 0:
			p.addrs = append(p.addrs, answer.Addresses()...)
			p.ttl = max(p.ttl, answer.TTL)
		case sight.Err == nil && answer.Name != dns.CanonicalName(host):
			aliases[answer.Name] = true
		}
	}
	for target := range aliases {
		addrs, lookupErr := locator.Resolver.AddressesInDNS(ctx, dnsquery.Display(target))
		p.addrs = append(p.addrs, addrs...)
		if lookupErr != nil && !dnsquery.IsNotFound(lookupErr) {
			err = lookupErr
		}
	}
	if len(p.addrs) > 0 {
		return nil
	}
	for _, sights := range [][]dnsquery.Sight{v4, v6} {
		if !slices.ContainsFunc(sights, isConclusive) {
			return sights[0].Err
		}
	}
	return err
}
