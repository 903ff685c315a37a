package dnsprovider_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/libdns/libdns"
	"github.com/miekg/dns"

	"github.com/mir-keyd/mir-keyd/dnsprovider/cloudflare"
	"github.com/mir-keyd/mir-keyd/dnsprovider/route53"
	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	"github.com/mir-keyd/mir-keyd/internal/test/dnshost"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func atCloudflare(t *testing.T, h *dnshost.Host, zoneID string) subject {
	options := cloudflare.Options{Token: h.Secret, Endpoint: h.Endpoint, ZoneID: zoneID}
	return subject{t, h, Must(cloudflare.New(options))(t)}
}

func atRoute53(t *testing.T, h *dnshost.Host, zoneID string) subject {
	options := route53.Options{CredentialsFile: h.Secret, Endpoint: h.Endpoint, ZoneID: zoneID, PublicOnly: true}
	return subject{t, h, Must(route53.New(t.Context(), options))(t)}
}

func (s subject) served(name string) string {
	return fmt.Sprint(Must(dnsquery.Resolver{s.Addr}.Lookup(s.Context(), name, dns.TypeTXT))(s).Texts())
}

func TestACloudflareZoneIDOfAnotherZoneLeavesNoRecord(t *testing.T) {
	for label, c := range map[string]struct {
		recordsOnly, hasRecords, loseReply bool
		writes                             int64
	}{
		"with Zone Read":            {},
		"with DNS Edit only":        {recordsOnly: true, hasRecords: true},
		"and the zone is empty":     {recordsOnly: true, writes: 2},
		"and the reply is lost too": {recordsOnly: true, loseReply: true, writes: 2},
	} {
		t.Run(label, func(t *testing.T) {
			s := atCloudflare(t, dnshost.Cloudflare(t), "side.example")
			s.RecordsOnly.Store(c.recordsOnly)
			s.LoseReply.Store(c.loseReply)
			if c.hasRecords {
				s.Seed("www."+dnshost.SideZone, "A", "127.0.0.1")
			}
			for range 2 {
				Fails(t, s.add("ours"), "zone_id", "shop.example", "side.example")
			}
			Equal(t, "stray values", s.served(owner+dnshost.SideZone), "[]")
			Equal(t, "writes", s.Writes.Load(), c.writes)
		})
	}
}

func TestTheRightZoneIDNeedsOnlyRightsToRecords(t *testing.T) {
	for _, s := range []subject{
		atCloudflare(t, dnshost.Cloudflare(t), "shop.example"),
		atRoute53(t, dnshost.Route53(t), "/hostedzone/shop.example"),
	} {
		s.RecordsOnly.Store(true)
		s.Seed("www."+dnshost.Zone, "A", "127.0.0.1")
		OK(t, s.add("ours"))
		s.holds("ours")
	}
}

func TestARoute53ZoneIDOfAnotherOrAPrivateZoneIsRefused(t *testing.T) {
	h := dnshost.Route53(t)
	for _, recordsOnly := range []bool{false, true} {
		h.RecordsOnly.Store(recordsOnly)
		Fails(t, atRoute53(t, h, dnshost.PrivateZoneID).add("ours"), "zone_id", "private zone")
		Fails(t, atRoute53(t, h, "side.example").add("ours"), "zone_id", "that of side.example")
	}
	Equal(t, "writes", h.Writes.Load(), 0)
}

func TestAnInternationalZoneIsFoundInAnySpelling(t *testing.T) {
	for _, zoneID := range []string{"", strings.TrimSuffix(dnshost.InternationalZone, ".")} {
		cloud := atCloudflare(t, dnshost.Cloudflare(t), zoneID)
		for _, s := range []subject{cloud, atRoute53(t, dnshost.Route53(t), zoneID)} {
			for _, zone := range []string{dnshost.InternationalZone, "BÜCHER.example", "XN--BCHER-KVA.example"} {
				Must(s.AppendRecords(t.Context(), zone, records(0, "ours")))(t)
				Equal(t, "values read", len(Must(s.GetTXT(t.Context(), zone, name))(t)), 1)
				Equal(t, "served", s.served(name+"."+dnshost.InternationalZone), "[ours]")
				Must(s.DeleteRecords(t.Context(), zone, records(0, "ours")))(t)
				Equal(t, "served", s.served(name+"."+dnshost.InternationalZone), "[]")
			}
		}
	}
}

func TestRoute53NamesWithOctalEscapes(t *testing.T) {
	s := atRoute53(t, dnshost.Route53(t), "")
	for _, label := range []string{"*", "keys.0/25", "a+b"} {
		for _, value := range []string{"one", "two"} {
			Must(s.AppendRecords(t.Context(), dnshost.Zone, []libdns.Record{libdns.TXT{Name: label, Text: value}}))(t)
		}
		Equal(t, label, len(Must(s.GetTXT(t.Context(), dnshost.Zone, label))(t)), 2)
	}
}

func TestRoute53SaysWhyABatchIsInvalid(t *testing.T) {
	s := atRoute53(t, dnshost.Route53(t), "")
	s.Seed(owner, "CNAME", "elsewhere.example.")
	Fails(t, s.add("ours"), "InvalidChangeBatch", "conflicting RRSet of type CNAME")
}

func TestCloudflareLimitsTheCharactersAtOneName(t *testing.T) {
	s := atCloudflare(t, dnshost.Cloudflare(t), "")
	for i := range 32 {
		s.Seed(owner, "TXT", fmt.Sprintf(`"%0253d"`, i))
	}
	OK(t, s.add(strings.Repeat("a", 30)))
	Fails(t, s.add("b"))
}

func TestACloudflareTokenFollowsNoRedirect(t *testing.T) {
	var reached atomic.Bool
	other := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { reached.Store(true) }))
	defer other.Close()
	api := httptest.NewServer(http.RedirectHandler(other.URL, http.StatusTemporaryRedirect))
	defer api.Close()
	Fails(t, atCloudflare(t, &dnshost.Host{Endpoint: api.URL, Secret: "secret"}, "").add("ours"), "redirects")
	Equal(t, "the other server was reached", reached.Load(), false)
}

func TestAPrivateRoute53ZoneIsTakenWhereItIsMeant(t *testing.T) {
	h := dnshost.Route53(t)
	options := route53.Options{CredentialsFile: h.Secret, Endpoint: h.Endpoint, ZoneID: dnshost.PrivateZoneID}
	Must(Must(route53.New(t.Context(), options))(t).GetTXT(t.Context(), dnshost.Zone, "_mir-key"))(t)
}
