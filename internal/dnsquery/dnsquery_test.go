package dnsquery_test

import (
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestAServerFromBeforeEDNSIsAskedWithoutIt(t *testing.T) {
	server := serve(t, func(query, reply *dns.Msg) {
		if query.IsEdns0() != nil {
			reply.Rcode = dns.RcodeFormatError
		}
	})
	reply := Must(dnsquery.Ask(t.Context(), server, "shop.test", dns.TypeTXT, false))(t)
	Equal(t, "code", reply.Rcode, dns.RcodeSuccess)
}

func TestATruncatedAnswerIsNeverTakenForTheWhole(t *testing.T) {
	server := serve(t, func(_, reply *dns.Msg) { reply.Truncated = true })
	_, err := dnsquery.Ask(t.Context(), server, "shop.test", dns.TypeTXT, false)
	Fails(t, err, "open TCP port 53")
}

func TestAResolverThatRefersOrRefusesIsPassedOver(t *testing.T) {
	refusing := serve(t, func(_, reply *dns.Msg) { reply.Rcode = dns.RcodeRefused })
	resolvers := dnsquery.Resolver{referring(t), refusing, StartResolver(t, "shop.test. TXT found").Addr}
	answer := Must(resolvers.Lookup(t.Context(), "shop.test", dns.TypeTXT))(t)
	Equal(t, "values", len(answer.Texts()), 1)

	_, err := resolvers[:2].Lookup(t.Context(), "shop.test", dns.TypeTXT)
	Fails(t, err, "answers REFUSED")
}

func TestAnAnswerHoldsOnlyTheNamesOwnRecords(t *testing.T) {
	reply := &dns.Msg{Answer: records(t, "other.test. 5 TXT stray"), Ns: records(t, soa)}
	answer := dnsquery.Read(reply, "shop.test", dns.TypeTXT)
	Equal(t, "records", len(answer.Records), 0)
	Equal(t, "the TTL of their absence", answer.TTL, 30*time.Second)
}

func TestAnAddressNeedsNoLookup(t *testing.T) {
	addrs := Must(dnsquery.Resolver{referring(t)}.Addresses(t.Context(), "127.0.0.2"))(t)
	Equal(t, "address", addrs[0].String(), "127.0.0.2")
}

func TestASerialOfAnotherZoneIsNoSerial(t *testing.T) {
	server := StartResolver(t, soa).Addr
	Equal(t, "serial", Must(dnsquery.Serial(t.Context(), server, "shop.test."))(t), 1)
	_, err := dnsquery.Serial(t.Context(), server, "pay.shop.test.")
	Fails(t, err, "no SOA record of pay.shop.test")
}
