package dnsquery_test

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func locate(t *testing.T, name string, servers ...string) ([]dnsquery.Place, error) {
	return dnsquery.Locator{Check: servers, Resolver: servers}.Locate(t.Context(), name)
}

func TestOnlyAServerWithAuthorityLocatesAName(t *testing.T) {
	chain := Must(locate(t, "_mir-key.shop.test", referring(t), StartResolver(t, soa).Addr))(t)
	Equal(t, "zone", chain[0].Zone, "shop.test.")

	sights := dnsquery.AskAll(t.Context(), chain[0].Servers, chain[0].Name, dns.TypeTXT)
	Equal(t, "servers", len(sights), 2)
	Fails(t, sights[0].Err, "is not authoritative")
	OK(t, sights[1].Err)
}

func TestANameOutsideEveryZoneIsNotLocated(t *testing.T) {
	_, err := locate(t, "_mir-key.other.test", StartResolver(t, soa).Addr)
	Fails(t, err, "no SOA record")
}

func TestALoopOfAliasesEnds(t *testing.T) {
	server := StartResolver(t, soa, "a.shop.test. CNAME b.shop.test.", "b.shop.test. CNAME a.shop.test.")
	_, err := locate(t, "a.shop.test", server.Addr)
	Fails(t, err, "loop of CNAME")
}

func TestAnAliasNeedsNoZoneOfItsOwn(t *testing.T) {
	server := StartResolver(t, soa, "_mir-key.other.test. CNAME keys.shop.test.")
	chain := Must(locate(t, "_mir-key.other.test", server.Addr))(t)
	Equal(t, "the alias's zone", chain[0].Zone, "other.test.")
	Equal(t, "the target's zone", chain[1].Zone, "shop.test.")
}

func TestNoWriteIsClearedWithoutAsking(t *testing.T) {
	unasked := dnsquery.Place{Name: "_mir-key.pay.shop.test.", Zone: "shop.test."}
	Fails(t, dnsquery.CheckWrite(t.Context(), []dnsquery.Place{unasked}), "cannot tell")
}

func TestAWildcardThatCoversEverythingIsToldByItsContent(t *testing.T) {
	authority := records(t, soa)
	server := serve(t, func(query, reply *dns.Msg) {
		reply.Authoritative = true
		reply.Ns = authority
		question := query.Question[0]
		address := "127.0.0.2"
		if strings.HasPrefix(question.Name, "own.") {
			address = "127.0.0.3"
		}
		if question.Qtype == dns.TypeA {
			reply.Answer = records(t, question.Name+" A "+address)
		}
	})
	OK(t, dnsquery.CheckWrite(t.Context(), Must(locate(t, "_mir-key.own.shop.test", server))(t)))
	Fails(t, dnsquery.CheckWrite(t.Context(), Must(locate(t, "_mir-key.pay.shop.test", server))(t)), "wildcard")
}

func TestKeysBehindAWildcardAreFoundInAnotherZoneOnce(t *testing.T) {
	authority := records(t, soa)
	server := serve(t, func(query, reply *dns.Msg) {
		reply.Authoritative = true
		reply.Ns = authority
		if name := query.Question[0].Name; strings.HasPrefix(name, "mir-") && !strings.Contains(name, "*") {
			reply.Answer = records(t, name+" CNAME edge.other.test.")
		}
	})
	locator := dnsquery.Locator{Resolver: []string{StartResolver(t, "edge.other.test. TXT found").Addr}}
	chain := Must(locate(t, "_mir-key.pay.shop.test", server))(t)
	targets := locator.WildcardTargets(t.Context(), chain[0])
	Equal(t, "targets", len(targets), 1)
	Equal(t, "its value", targets[0].Texts[0], "found")
}

func TestAWildcardWhoseAnswersVaryIsStillOne(t *testing.T) {
	authority := records(t, soa)
	var turn atomic.Int32
	server := serve(t, func(query, reply *dns.Msg) {
		reply.Authoritative = true
		reply.Ns = authority
		if question := query.Question[0]; question.Qtype == dns.TypeA && !strings.Contains(question.Name, "*.shop") {
			reply.Answer = records(t, fmt.Sprintf("%s A 127.0.0.%d", question.Name, turn.Add(1)))
		}
	})
	Fails(t, dnsquery.CheckWrite(t.Context(), Must(locate(t, "_mir-key.pay.shop.test", server))(t)), "only through")
}

func TestAnAnswerThroughAWildcardLastsAsLongAsTheWildcard(t *testing.T) {
	server := StartResolver(t, "_mir-key.shop.test. 600 CNAME shop.test.", soa)
	place := dnsquery.Place{
		Name:        "_mir-key.shop.test.",
		Servers:     dnsquery.Servers([]string{server.Addr}),
		WildcardTTL: time.Hour,
	}
	sights := dnsquery.Locator{}.Sights(t.Context(), []dnsquery.Place{place})
	Equal(t, "TTL", sights[0].Answer.TTL, time.Hour)
}

func TestAZoneWithoutNSRecordsHasAServerThatFails(t *testing.T) {
	server := []string{StartResolver(t, soa).Addr}
	chain := Must(dnsquery.Locator{Known: server, Resolver: server}.Locate(t.Context(), "_mir-key.shop.test"))(t)
	Equal(t, "servers", len(chain[0].Servers), 1)
	Fails(t, chain[0].Servers[0].Err, "no NS records")
}

func TestAWildcardTXTRecordLeadsNowhere(t *testing.T) {
	authority := records(t, soa)
	server := serve(t, func(query, reply *dns.Msg) {
		reply.Authoritative = true
		reply.Ns = authority
		reply.Answer = records(t, query.Question[0].Name+" TXT everywhere")
	})
	chain := Must(locate(t, "_mir-key.shop.test", server))(t)
	Equal(t, "targets", len(dnsquery.Locator{}.WildcardTargets(t.Context(), chain[0])), 0)
}
