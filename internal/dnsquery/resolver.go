package dnsquery

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"
)

// Resolver is a list of servers as host:port, tried in order. An empty list
// means the system's.
type Resolver []string

// Servers returns the list, or the system's if it is empty.
func (r Resolver) Servers() ([]string, error) {
	if len(r) > 0 {
		return r, nil
	}
	system, err := dns.ClientConfigFromFile("/etc/resolv.conf")
	if err != nil || len(system.Servers) == 0 {
		return nil, errors.New("/etc/resolv.conf names no resolver; set discovery.resolvers")
	}
	var servers []string
	for _, host := range system.Servers {
		servers = append(servers, net.JoinHostPort(host, system.Port))
	}
	return servers, nil
}

// resolverPatience is long, since a resolver with a cold cache has work to do.
const resolverPatience = time.Second

// Ask returns the first reply that is more than a referral.
func (r Resolver) Ask(ctx context.Context, name string, qtype uint16) (*dns.Msg, error) {
	return r.exchange(ctx, newQuery(name, qtype))
}

func (r Resolver) exchange(ctx context.Context, query *dns.Msg) (*dns.Msg, error) {
	servers, err := r.Servers()
	if err != nil {
		return nil, err
	}
	servers = silentLast(servers)
	return firstOf(len(servers), resolverPatience, func(i int) (*dns.Msg, error) {
		reply, err := observedExchange(ctx, servers[i], query.Copy())
		if err != nil {
			return nil, err
		}
		referral := len(reply.Answer) == 0 && len(reply.Ns) > 0 && SOA(reply.Ns) == nil
		if referral && !reply.Authoritative && reply.Rcode != dns.RcodeNameError {
			name := Display(query.Question[0].Name)
			return nil, fmt.Errorf("%s does not resolve %s, but refers elsewhere", servers[i], name)
		}
		return reply, nil
	})
}

// Lookup returns a record set, following aliases across replies.
func (r Resolver) Lookup(ctx context.Context, name string, qtype uint16) (Answer, error) {
	limit := time.Duration(math.MaxInt64)
	for range maxAliases {
		reply, err := r.Ask(ctx, name, qtype)
		if err != nil {
			return Answer{}, err
		}
		answer := Read(reply, name, qtype)
		answer.TTL = min(answer.TTL, limit)
		if len(answer.Records) > 0 || answer.Name == dns.CanonicalName(name) {
			return answer, nil
		}
		name, limit = answer.Name, answer.TTL
	}
	return Answer{}, aliasLoop(name)
}

// Addresses returns a host's IPv4 and IPv6 addresses. For a host that has none,
// the error is a [*net.DNSError] with IsNotFound.
func (r Resolver) Addresses(ctx context.Context, host string) ([]netip.Addr, error) {
	if addr, err := netip.ParseAddr(host); err == nil {
		return []netip.Addr{addr}, nil
	}
	if len(r) == 0 {
		return ownAddresses(ctx, host)
	}
	return r.AddressesInDNS(ctx, host)
}

// systemAddresses also knows /etc/hosts. It tries the name as it stands first: under
// a search domain with a wildcard, any name at all has an address.
func systemAddresses(ctx context.Context, host string) (addrs []netip.Addr, err error) {
	if strings.Contains(host, ".") {
		addrs, err = net.DefaultResolver.LookupNetIP(ctx, "ip", dns.Fqdn(host))
	}
	if len(addrs) == 0 && (err == nil || IsNotFound(err)) {
		addrs, err = net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	}
	for i := range addrs {
		addrs[i] = addrs[i].Unmap()
	}
	return addrs, err
}

// IsNotFound reports whether a lookup showed that a host has no address.
func IsNotFound(err error) bool {
	lookup, ok := errors.AsType[*net.DNSError](err)
	return ok && lookup.IsNotFound
}

// AddressesInDNS is [Resolver.Addresses] without this host's own files.
func (r Resolver) AddressesInDNS(ctx context.Context, host string) ([]netip.Addr, error) {
	v4, err4 := r.Lookup(ctx, host, dns.TypeA)
	v6, err6 := r.Lookup(ctx, host, dns.TypeAAAA)
	if addrs := slices.Concat(v4.Addresses(), v6.Addresses()); len(addrs) > 0 {
		return addrs, nil
	}
	if err := cmp.Or(err4, err6); err != nil {
		return nil, err
	}
	return nil, &net.DNSError{Err: "no such host", Name: host, IsNotFound: true}
}

// FreshSerial returns the serial number of the copy of a zone that the resolver reaches
// now. It asks for a name that no cache holds, and that nobody else will ask for.
func (r Resolver) FreshSerial(ctx context.Context, zone string) (uint32, error) {
	reply, err := r.Ask(ctx, AbsentName(zone), dns.TypeNULL)
	if err != nil {
		return 0, err
	}
	return serialOf(reply, zone)
}

// Serial returns a zone's serial number at one server.
func Serial(ctx context.Context, address, zone string) (uint32, error) {
	reply, err := Ask(ctx, address, zone, dns.TypeSOA, false)
	if err != nil {
		return 0, err
	}
	return serialOf(reply, zone)
}

func serialOf(reply *dns.Msg, zone string) (uint32, error) {
	soa := SOA(slices.Concat(reply.Answer, reply.Ns))
	if soa == nil || !strings.EqualFold(soa.Hdr.Name, zone) {
		return 0, fmt.Errorf("the answer has no SOA record of %s", Display(zone))
	}
	return soa.Serial, nil
}
