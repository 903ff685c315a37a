// Package dnsquery asks name servers questions and reads their answers.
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

const (
	exchangeTimeout = 2 * time.Second
	maxAliases      = 8

	// UDPSize avoids IP fragmentation on any ordinary path.
	UDPSize = 1232
)

// Ask puts one question to one server, and again over TCP if UDP loses or
// truncates the answer. A response code other than NOERROR or NXDOMAIN is an error.
func Ask(ctx context.Context, server, name string, qtype uint16, recurse bool) (*dns.Msg, error) {
	query := new(dns.Msg).SetQuestion(dns.Fqdn(name), qtype).SetEdns0(UDPSize, false)
	query.RecursionDesired = recurse
	reply, _, err := (&dns.Client{Timeout: exchangeTimeout}).ExchangeContext(ctx, query, server)
	if ctx.Err() == nil && (err != nil || reply.Truncated) {
		reply, _, err = (&dns.Client{Net: "tcp", Timeout: exchangeTimeout}).ExchangeContext(ctx, query, server)
	}
	if err != nil {
		if op, ok := errors.AsType[*net.OpError](err); ok {
			err = op.Err // drop the source port, which makes equal faults look different
		}
		return nil, fmt.Errorf("%s %w: %w", server, errNoAnswer, err)
	}
	if reply.Rcode != dns.RcodeSuccess && reply.Rcode != dns.RcodeNameError {
		return nil, fmt.Errorf("%s answers %s for %s", server, dns.RcodeToString[reply.Rcode], strings.TrimSuffix(name, "."))
	}
	return reply, nil
}

// Answer is a record set, with aliases followed.
type Answer struct {
	// Name is where the aliases ended, in lower case with a trailing dot.
	Name    string
	Records []dns.RR
	// TTL is how long a cache may keep the answer, even an empty one.
	TTL time.Duration
}

// Read extracts the answer to a question, following aliases within the reply.
func Read(reply *dns.Msg, name string, qtype uint16) Answer {
	answer := Answer{Name: dns.CanonicalName(name)}
	var ttls []uint32
	for range maxAliases {
		target := ""
		for _, rr := range reply.Answer {
			if dns.CanonicalName(rr.Header().Name) != answer.Name {
				continue
			}
			if rr.Header().Rrtype == qtype {
				answer.Records = append(answer.Records, rr)
			} else if alias, ok := rr.(*dns.CNAME); ok {
				target = dns.CanonicalName(alias.Target)
			} else {
				continue
			}
			ttls = append(ttls, rr.Header().Ttl)
		}
		if target == "" || len(answer.Records) > 0 {
			break
		}
		answer.Name = target
	}
	if soa := SOA(reply.Ns); soa != nil && len(answer.Records) == 0 {
		ttls = append(ttls, min(soa.Hdr.Ttl, soa.Minttl))
	}
	if len(ttls) > 0 {
		answer.TTL = time.Duration(slices.Min(ttls)) * time.Second
	}
	return answer
}

// SOA returns the first SOA record of a section, or nil.
func SOA(section []dns.RR) *dns.SOA {
	for _, rr := range section {
		if soa, ok := rr.(*dns.SOA); ok {
			return soa
		}
	}
	return nil
}

// Texts returns each TXT record's strings, joined.
func (a Answer) Texts() []string {
	var texts []string
	for _, rr := range a.Records {
		if txt, ok := rr.(*dns.TXT); ok {
			texts = append(texts, strings.Join(txt.Txt, ""))
		}
	}
	return texts
}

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

// Ask returns the first reply that is more than a referral.
func (r Resolver) Ask(ctx context.Context, name string, qtype uint16) (*dns.Msg, error) {
	servers, err := r.Servers()
	for _, server := range servers {
		var reply *dns.Msg
		if reply, err = Ask(ctx, server, name, qtype, true); err != nil {
			continue
		}
		referral := len(reply.Answer) == 0 && len(reply.Ns) > 0 && SOA(reply.Ns) == nil
		if !referral || reply.Authoritative || reply.Rcode == dns.RcodeNameError {
			return reply, nil
		}
		err = fmt.Errorf("%s does not resolve %s, but refers elsewhere", server, name)
	}
	return nil, err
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
	return Answer{}, fmt.Errorf("%s is a loop of CNAME records", name)
}

// Addresses returns a host's IPv4 and IPv6 addresses. For a host that has none,
// the error is a [*net.DNSError] with IsNotFound.
func (r Resolver) Addresses(ctx context.Context, host string) ([]netip.Addr, error) {
	if addr, err := netip.ParseAddr(host); err == nil {
		return []netip.Addr{addr}, nil
	}
	if len(r) == 0 {
		// The system's own lookup also knows /etc/hosts.
		return net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	}
	v4, err4 := r.Lookup(ctx, host, dns.TypeA)
	v6, err6 := r.Lookup(ctx, host, dns.TypeAAAA)
	if addrs := addresses(v4, v6); len(addrs) > 0 {
		return addrs, nil
	}
	if err := cmp.Or(err4, err6); err != nil {
		return nil, err
	}
	return nil, &net.DNSError{Err: "no such host", Name: host, IsNotFound: true}
}

func addresses(v4, v6 Answer) (addrs []netip.Addr) {
	for _, rr := range slices.Concat(v4.Records, v6.Records) {
		if addr, err := netip.ParseAddr(dns.Field(rr, 1)); err == nil {
			addrs = append(addrs, addr)
		}
	}
	return addrs
}
