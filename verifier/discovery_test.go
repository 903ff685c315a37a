package verifier_test

import (
	"fmt"
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/mir-keyd/mir-keyd/claim"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// No address in these tests is dialled: Site.Dial connects to loopback instead.
const publicAddress = "93.184.216.34"

var hosts = []string{"shop.example. A " + publicAddress, "www.shop.example. A " + publicAddress, "cdn.example. A " + publicAddress}

func discover(t *testing.T, handler http.HandlerFunc, records ...string) (*verifier.Discovery, *Site, *Resolver) {
	site, resolver := StartSite(t, handler, "shop.example", "www.shop.example", "cdn.example"), StartResolver(t, records...)
	return &verifier.Discovery{Resolvers: []string{resolver.Addr}, RootCAs: site.Pool, Dial: site.Dial}, site, resolver
}

func serveFirst(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(Document(first)) }

// redirecting sends the first few requests on to target.
func redirecting(target string, times int) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if hops := len(r.URL.RawQuery); hops < times {
			http.Redirect(w, r, target+"/?"+strings.Repeat("x", hops+1), http.StatusFound)
			return
		}
		serveFirst(w, r)
	}
}

func answering(status int, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(status)
		_, _ = w.Write([]byte(body))
	}
}

func TestHTTPSIsFinalAndDNSTheFallback(t *testing.T) {
	for name, c := range map[string]struct {
		handler http.HandlerFunc
		want    verifier.Channel
	}{
		"document":          {serveFirst, verifier.HTTPS},
		"empty document":    {answering(200, `{"keys":[]}`), verifier.HTTPS},
		"document with BOM": {answering(200, "\uFEFF"+string(Document(first))), verifier.HTTPS},
		"three redirects":   {redirecting("https://www.shop.example", 3), verifier.HTTPS},
		"four redirects":    {redirecting("https://www.shop.example", 4), verifier.DNS},
		"another host":      {redirecting("https://cdn.example", 1), verifier.DNS},
		"another port":      {redirecting("https://shop.example:8443", 1), verifier.DNS},
		"plain HTTP":        {redirecting("http://shop.example", 1), verifier.DNS},
		"HTML":              {answering(200, "<html>"), verifier.DNS},
		"404":               {answering(404, string(Document(first))), verifier.DNS},
		"500":               {answering(500, ""), verifier.DNS},
		"too large":         {answering(200, string(Document(first))+strings.Repeat(" ", claim.MaxDocumentSize)), verifier.DNS},
	} {
		t.Run(name, func(t *testing.T) {
			d, _, _ := discover(t, c.handler, append(hosts, "_mir-key.shop.example. TXT "+second.Key.Public.TXT())...)
			set := Must(d.Lookup(t.Context(), "shop.example"))(t)
			Equal(t, "channel", set.Channel, c.want)
			Equal(t, "has the DNS key", len(set.Keys) == 1 && set.Keys[0].Public == second.Key.Public, c.want == verifier.DNS)
		})
	}
}

func TestDNSAsItIsFoundInTheWild(t *testing.T) {
	value := first.Key.Public.TXT()
	records := []string{
		"_mir-key.shop.example. 60 CNAME keys.side.example.",
		fmt.Sprintf("keys.side.example. 300 TXT %q %q", value[:20], value[20:]), `keys.side.example. 300 TXT "v=spf1 -all"`,
	}
	for i := range 30 { // too many for UDP
		records = append(records, "keys.side.example. 300 TXT "+NewIssuer("", fmt.Sprint(i)).Key.Public.TXT())
	}
	d, _, _ := discover(t, serveFirst, records...)
	set := Must(d.Lookup(t.Context(), "shop.example"))(t)
	Equal(t, "keys", len(set.Keys), 31)
	Equal(t, "the split key", set.Keys[0].Public, first.Key.Public)
	Equal(t, "TTL", set.TTL, time.Minute)
}

func TestLifetimeFromHeaders(t *testing.T) {
	for header, want := range map[string]time.Duration{
		"": time.Hour - 10*time.Second, "public, Max-Age=70": time.Minute, "no-store": 0, "max-age=5": 0,
		"max-age=99999999999999999999": time.Hour - 10*time.Second,
	} {
		d, _, _ := discover(t, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Cache-Control", header)
			w.Header().Set("Age", "10")
			serveFirst(w, r)
		}, hosts...)
		Equal(t, header, Must(d.Lookup(t.Context(), "shop.example"))(t).TTL, want)
	}
}

func TestNotPublishedDiffersFromCouldNotLook(t *testing.T) {
	d, _, resolver := discover(t, answering(404, ""), hosts...)
	Equal(t, "keys", len(Must(d.Lookup(t.Context(), "shop.example"))(t).Keys), 0)
	Equal(t, "keys of a name without a site", len(Must(d.Lookup(t.Context(), "none.example"))(t).Keys), 0)
	resolver.FailWith(dns.RcodeServerFailure)
	_, err := d.Lookup(t.Context(), "shop.example")
	Fails(t, err, "SERVFAIL")

	d, _, _ = discover(t, answering(503, ""), hosts...)
	_, err = d.Lookup(t.Context(), "shop.example")
	Fails(t, err, "status 503")
}

func TestNonPublicAddressesAreNeverDialled(t *testing.T) {
	d, site, resolver := discover(t, serveFirst)
	t.Setenv("HTTPS_PROXY", "http://"+site.Addr)
	for _, record := range []string{
		"A 127.0.0.1", "A 10.1.2.3", "A 172.31.0.1", "A 192.168.1.1", "A 169.254.169.254", "A 100.64.0.1", "A 0.0.0.0",
		"A 224.0.0.1", "A 255.255.255.255", "AAAA ::1", "AAAA ::", "AAAA fe80::1", "AAAA fd00::1",
		"AAAA ::ffff:10.0.0.1", "AAAA 64:ff9b::a00:1", "AAAA 2002:a00:1::",
	} {
		resolver.Set(t, "shop.example. "+record)
		_, err := d.Lookup(t.Context(), "shop.example")
		Fails(t, err, "non-public")
	}
	Equal(t, "dials", len(site.Dialled()), 0)

	d.AllowNetworks = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}
	resolver.Set(t, "shop.example. A 10.0.0.1", "shop.example. A 127.0.0.9")
	Equal(t, "channel", Must(d.Lookup(t.Context(), "shop.example"))(t).Channel, verifier.HTTPS)
	Equal(t, "dialled", fmt.Sprint(site.Dialled()), "[127.0.0.9:443]")
}

func TestTheGuardHoldsAfterARedirect(t *testing.T) {
	d, site, _ := discover(t, redirecting("https://www.shop.example", 1), hosts[0], "www.shop.example. A 10.0.0.1")
	_, err := d.Lookup(t.Context(), "shop.example")
	Fails(t, err, "non-public")
	Equal(t, "dialled", fmt.Sprint(site.Dialled()), "["+publicAddress+":443]")
}
