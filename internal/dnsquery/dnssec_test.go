package dnsquery_test

import (
	"testing"

	"github.com/miekg/dns"

	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestWhatAResolverCanShowOfDNSSEC(t *testing.T) {
	authority := records(t, soa)
	for name, c := range map[string]struct {
		edit   func(query, reply *dns.Msg)
		want   dnsquery.Protection
		reason string
	}{
		"it drops signatures": {func(_, reply *dns.Msg) { reply.Extra = nil }, "", "passes on no signatures"},
		"it has its own copy": {func(_, reply *dns.Msg) { reply.Authoritative = true }, "", "holds a copy"},
		"it alone sees a fault": {func(query, reply *dns.Msg) {
			if !query.CheckingDisabled {
				reply.Rcode = dns.RcodeServerFailure
			}
		}, dnsquery.Bogus, "only when told not to validate"},
	} {
		t.Run(name, func(t *testing.T) {
			resolver := dnsquery.Resolver{serve(t, func(query, reply *dns.Msg) {
				reply.SetEdns0(dnsquery.UDPSize, true)
				reply.Ns = authority
				c.edit(query, reply)
			})}
			got := Must(resolver.Resolve(t.Context(), "_mir-key.shop.test", dns.TypeTXT))(t)
			Equal(t, "state", got.Protection, c.want)
			Fails(t, got.Reason, c.reason)
		})
	}
}

func TestAValidatingResolverIsBelieved(t *testing.T) {
	resolver := dnsquery.Resolver{serve(t, func(_, reply *dns.Msg) { reply.AuthenticatedData = true })}
	got := Must(resolver.Resolve(t.Context(), "shop.test", dns.TypeTXT))(t)
	Equal(t, "state", got.Protection, dnsquery.Protected)
}

func TestAResolverThatAlwaysFailsSaysNothingOfDNSSEC(t *testing.T) {
	resolver := dnsquery.Resolver{serve(t, func(_, reply *dns.Msg) { reply.Rcode = dns.RcodeServerFailure })}
	_, err := resolver.Resolve(t.Context(), "shop.test", dns.TypeTXT)
	Fails(t, err, "SERVFAIL")
}
