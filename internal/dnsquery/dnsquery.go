// Package dnsquery asks name servers questions and reads their answers.
package dnsquery

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/miekg/dns"
)

const (
	exchangeTimeout = 2 * time.Second
	maxAliases      = 8

	// UDPSize avoids IP fragmentation on any ordinary path.
	UDPSize = 1232
)

// ErrNoAnswer marks an address that this host cannot reach.
var ErrNoAnswer = errors.New("does not answer")

// HasNoRoute reports whether this host cannot even send to an address, as to one of IPv6 where it has none.
func HasNoRoute(err error) bool {
	return errors.Is(err, syscall.ENETUNREACH) ||
		errors.Is(err, syscall.EADDRNOTAVAIL) ||
		errors.Is(err, syscall.EAFNOSUPPORT)
}

// RcodeError is a reply with a code other than NOERROR or NXDOMAIN.
type RcodeError struct {
	Server, Name string
	Rcode        int
}

func (e *RcodeError) Error() string {
	return fmt.Sprintf("%s answers %s for %s", e.Server, dns.RcodeToString[e.Rcode], Display(e.Name))
}

// IsServerFailure reports whether a server answered SERVFAIL.
func IsServerFailure(err error) bool {
	failure, ok := errors.AsType[*RcodeError](err)
	return ok && failure.Rcode == dns.RcodeServerFailure
}

// Display returns a name as messages show it.
func Display(name string) string {
	if name == "." {
		return "the root"
	}
	return strings.TrimSuffix(name, ".")
}

// Ask puts one question to one server, and again over TCP if UDP loses or
// truncates the answer. A response code other than NOERROR or NXDOMAIN is an error.
func Ask(ctx context.Context, server, name string, qtype uint16, recurse bool) (*dns.Msg, error) {
	query := newQuery(name, qtype)
	query.RecursionDesired = recurse
	return exchange(ctx, server, query)
}

func newQuery(name string, qtype uint16) *dns.Msg {
	return new(dns.Msg).SetQuestion(dns.Fqdn(name), qtype).SetEdns0(UDPSize, false)
}

func exchange(ctx context.Context, server string, query *dns.Msg) (*dns.Msg, error) {
	reply, err := send(ctx, server, query)
	if err == nil && reply.Rcode == dns.RcodeFormatError && reply.IsEdns0() == nil {
		plain := query.Copy() // for a server from before EDNS, as resolvers do
		plain.Extra = nil
		reply, err = send(ctx, server, plain)
	}
	if err != nil {
		return nil, fmt.Errorf("%s %w: %w", server, ErrNoAnswer, err)
	}
	if reply.Rcode != dns.RcodeSuccess && reply.Rcode != dns.RcodeNameError {
		return nil, &RcodeError{Server: server, Name: query.Question[0].Name, Rcode: reply.Rcode}
	}
	return reply, nil
}

func send(ctx context.Context, server string, query *dns.Msg) (*dns.Msg, error) {
	reply, _, err := (&dns.Client{Timeout: exchangeTimeout}).ExchangeContext(ctx, query, server)
	truncated := err == nil && reply.Truncated
	if ctx.Err() == nil && (err != nil || truncated) {
		reply, _, err = (&dns.Client{Net: "tcp", Timeout: exchangeTimeout}).ExchangeContext(ctx, query, server)
	} else if truncated {
		err = ctx.Err()
	}
	if op, ok := errors.AsType[*net.OpError](err); ok {
		err = op.Err // drop the source port, which makes equal faults look different
	}
	if err != nil && truncated {
		return nil, fmt.Errorf("the answer is too long for UDP, and TCP fails (%w); open TCP port 53 too", err)
	}
	return reply, err
}

// asker puts a question to one place: a name server, or the resolvers.
type asker func(ctx context.Context, name string, qtype uint16) (*dns.Msg, error)

// firstOf returns the first success of count attempts, or else the last one's error.
// Each starts once the one before has failed or is slow, so a dead server costs little.
func firstOf[T any](count int, patience time.Duration, attempt func(i int) (T, error)) (value T, err error) {
	type outcome struct {
		i     int
		value T
		err   error
	}
	outcomes := make(chan outcome, count)
	for started, ended := 0, 0; ended < count; {
		var slow <-chan time.Time
		if i := started; i < count {
			go func() {
				value, err := attempt(i)
				outcomes <- outcome{i, value, err}
			}()
			started++
			slow = time.After(patience)
		}
		select {
		case <-slow:
		case got := <-outcomes:
			ended++
			if got.err == nil {
				return got.value, nil
			}
			if got.i == count-1 {
				err = got.err
			}
		}
	}
	return value, err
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

// Addresses returns the addresses among the records.
func (a Answer) Addresses() (addrs []netip.Addr) {
	for _, rr := range a.Records {
		if addr, err := netip.ParseAddr(dns.Field(rr, 1)); err == nil {
			addrs = append(addrs, addr.Unmap())
		}
	}
	return addrs
}
