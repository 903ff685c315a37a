package dnsprovider_test

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libdns/libdns"
	"github.com/miekg/dns"

	"github.com/mir-keyd/mir-keyd/dnsprovider"
	"github.com/mir-keyd/mir-keyd/dnsprovider/cloudflare"
	"github.com/mir-keyd/mir-keyd/dnsprovider/rfc2136"
	"github.com/mir-keyd/mir-keyd/dnsprovider/route53"
	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	"github.com/mir-keyd/mir-keyd/internal/test/dnshost"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

const name, owner = "_mir-key", "_mir-key." + dnshost.Zone

// subject is a provider in front of its host.
type subject struct {
	*testing.T
	*dnshost.Host
	dnsprovider.Provider
}

func each(t *testing.T, test func(subject)) {
	dnshost.Each(t, func(t *testing.T, h *dnshost.Host) {
		s := subject{t, h, tsig(h)}
		if strings.HasSuffix(t.Name(), "cloudflare") {
			s.Provider = Must(cloudflare.New(cloudflare.Options{Token: h.Secret, Endpoint: h.Endpoint}))(t)
		} else if strings.HasSuffix(t.Name(), "route53") {
			s.Provider = Must(route53.New(t.Context(), route53.Options{CredentialsFile: h.Secret, Endpoint: h.Endpoint}))(t)
		}
		test(s)
	})
}

func tsig(h *dnshost.Host) *rfc2136.Provider {
	return &rfc2136.Provider{Server: h.Endpoint, KeyName: "mir-keyd", Algorithm: "hmac-sha256", Secret: h.Secret}
}

func records(ttl time.Duration, values ...string) (list []libdns.Record) {
	for _, value := range values {
		list = append(list, libdns.TXT{Name: name, TTL: ttl, Text: value})
	}
	return list
}

func (s subject) add(values ...string) error {
	_, err := s.AppendRecords(s.Context(), dnshost.Zone, records(5*time.Minute, values...))
	return err
}

func (s subject) remove(values ...string) error {
	_, err := s.DeleteRecords(s.Context(), dnshost.Zone, records(0, values...))
	return err
}

// holds checks the provider's reading and the name server's answer.
func (s subject) holds(values ...string) {
	s.Helper()
	var read []string
	for _, value := range Must(s.GetTXT(s.Context(), dnshost.Zone, name))(s) {
		read = append(read, value.Text)
	}
	served := Must(dnsquery.Resolver{s.Addr}.Lookup(s.Context(), owner, dns.TypeTXT))(s).Texts()
	for _, got := range [][]string{read, served} {
		Equal(s, "values", fmt.Sprint(slices.Sorted(slices.Values(got))), fmt.Sprint(slices.Sorted(slices.Values(values))))
	}
}

// Route 53's mock lists a private zone first, so every test also shows that it is passed over.
func TestASecondValueErasesNoOther(t *testing.T) {
	each(t, func(s subject) {
		s.Seed(owner, "TXT", `"foreign value"`)
		OK(s, s.add("ours-1"))
		OK(s, s.add("OURS-1", "ours-2"))
		s.holds("foreign value", "ours-1", "OURS-1", "ours-2")
		OK(s, s.remove("OURS-1", "ours-2"))
		s.holds("foreign value", "ours-1")
	})
}

func TestBareQuotedAndSplitValuesAreFoundAndRemoved(t *testing.T) {
	each(t, func(s subject) {
		bare := "bare"
		if _, quotesAll := s.Provider.(*route53.Provider); quotesAll {
			bare = `"bare"`
		}
		for _, content := range []string{bare, `"quoted"`, `"sp" "lit"`} {
			s.Seed(owner, "TXT", content)
		}
		OK(s, s.add("bare", "quoted", "split"))
		s.holds("bare", "quoted", "split")
		OK(s, s.remove("bare", "quoted", "split"))
		s.holds()
	})
}

func TestAWriteWhoseReplyWasLostCanBeRepeated(t *testing.T) {
	each(t, func(s subject) {
		s.LoseReply.Store(true)
		_ = s.add("ours") // fails, unless the vendor's SDK retries
		Equal(s, "the reply was lost", s.LoseReply.Load(), false)
		OK(s, s.add("ours"))
		s.holds("ours")
		s.LoseReply.Store(true)
		_ = s.remove("ours")
		OK(s, s.remove("ours"))
		s.holds()
	})
}

func TestDeletingAtAnAbsentNameSparesTheNeighbour(t *testing.T) {
	each(t, func(s subject) {
		s.Seed("a."+dnshost.Zone, "TXT", `"same"`)
		s.holds()
		OK(s, s.remove("same"))
		Equal(s, "writes", s.Writes.Load(), 0)
		Equal(s, "the neighbour's values", len(Must(s.GetTXT(s.Context(), dnshost.Zone, "a"))(s)), 1)
	})
}

func TestARefusedReadCausesNoWrite(t *testing.T) {
	each(t, func(s subject) {
		s.RefuseReads.Store(true)
		_, err := s.GetTXT(s.Context(), dnshost.Zone, name)
		for _, err := range []error{err, s.add("ours"), s.remove("ours")} {
			Fails(s, err)
		}
		Equal(s, "writes", s.Writes.Load(), 0)
	})
}

func TestThirtyValuesRoundTripInAnyOrder(t *testing.T) {
	each(t, func(s subject) {
		var values []string
		for _, i := range rand.New(rand.NewPCG(1, 1)).Perm(30) {
			values = append(values, NewIssuer("", fmt.Sprint(i)).Key.Public.TXT())
		}
		OK(s, s.add(values[:20]...))
		OK(s, s.add(values[10:]...))
		s.holds(values...)
		slices.Sort(values)
		OK(s, s.remove(values[1:]...))
		s.holds(values[0])
	})
}

func TestAppendingAgainSetsTheTTL(t *testing.T) {
	each(t, func(s subject) {
		OK(s, s.add("one", "two"))
		Must(s.AppendRecords(s.Context(), dnshost.Zone, records(time.Minute, "one", "two")))(s)
		s.holds("one", "two")
		for _, value := range Must(s.GetTXT(s.Context(), dnshost.Zone, name))(s) {
			Equal(s, "TTL", value.TTL, time.Minute)
		}
	})
}

func TestOurValueOnPageTwo(t *testing.T) {
	h := dnshost.Cloudflare(t)
	s := subject{t, h, Must(cloudflare.New(cloudflare.Options{Token: h.Secret, Endpoint: h.Endpoint, ZoneID: "shop.example"}))(t)}
	var foreign []string
	for i := range 120 {
		foreign = append(foreign, fmt.Sprint("foreign", i))
		s.Seed(owner, "TXT", foreign[i])
	}
	OK(t, s.add("ours"))
	s.holds(append(foreign, "ours")...)
	OK(t, s.remove("ours"))
	s.holds(foreign...)
}

func TestCloudflareAnswersThatMislead(t *testing.T) {
	for _, c := range []struct {
		status, code, writes int
		want                 string
	}{{400, 81058, 2, ""}, {404, 7003, 2, "7003"}, {403, 9109, 2, "DNS Edit"}, {429, 0, 1, "rate-limited"}} {
		writes := 0
		api := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodGet {
				fmt.Fprint(w, `{"success":true,"result":[]}`)
				return
			}
			writes++
			w.Header().Set("Retry-After", "300")
			w.WriteHeader(c.status)
			fmt.Fprintf(w, `{"errors":[{"code":%d,"message":"no"}]}`, c.code)
		}))
		s := subject{t, nil, Must(cloudflare.New(cloudflare.Options{Token: "t", Endpoint: api.URL, ZoneID: "z"}))(t)}
		for range 2 {
			if err := s.add("ours"); c.want == "" {
				OK(t, err)
			} else {
				Fails(t, err, c.want)
			}
		}
		api.Close()
		Equal(t, "writes", writes, c.writes)
	}
}

func TestRoute53RemembersEachZoneThatItFound(t *testing.T) {
	h := dnshost.Route53(t)
	proxy := httputil.NewSingleHostReverseProxy(Must(url.Parse(h.Endpoint))(t))
	var lookups atomic.Int32
	api := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.HasSuffix(r.URL.Path, "/hostedzonesbyname") {
			lookups.Add(1)
		}
		proxy.ServeHTTP(w, r)
	}))
	defer api.Close()
	s := subject{t, h, Must(route53.New(t.Context(), route53.Options{CredentialsFile: h.Secret, Endpoint: api.URL}))(t)}

	OK(t, s.add("one", "two"))
	OK(t, s.remove("one"))
	s.holds("two")
	Must(s.GetTXT(t.Context(), strings.ToUpper(dnshost.Zone), name))(t)
	Equal(t, "lookups of one zone", lookups.Load(), 1)

	Equal(t, "values in another zone", len(Must(s.GetTXT(t.Context(), dnshost.SideZone, "zz"))(t)), 1)
	Equal(t, "lookups of two zones", lookups.Load(), 2)

	for range 2 {
		_, err := s.GetTXT(t.Context(), "absent.example.", name)
		Fails(t, err, "0 public zones")
	}
	Equal(t, "lookups after two that failed", lookups.Load(), 4)
}

func TestRFC2136NamesEachRefusal(t *testing.T) {
	for _, start := range []func(testing.TB) *dnshost.Host{dnshost.BIND, dnshost.Knot} {
		h := start(t)
		wrongSecret, wrongName := tsig(h), tsig(h)
		wrongSecret.Secret, wrongName.KeyName = "d3Jvbmc=", "other"
		Fails(t, subject{t, h, wrongSecret}.add("v"), "check the secret")
		Fails(t, subject{t, h, wrongName}.add("v"), "check its name")
		_, err := tsig(h).AppendRecords(t.Context(), dnshost.Zone, []libdns.Record{libdns.TXT{Name: "www", Text: "v"}})
		Fails(t, err, "may update this name")
		h.Seed(owner, "CNAME", "elsewhere.example.")
		Fails(t, subject{t, h, tsig(h)}.add("v"), "CNAME")
	}
	impostor := &dnshost.Host{Endpoint: StartResolver(t).Addr, Secret: "c2VjcmV0"}
	Fails(t, subject{t, impostor, tsig(impostor)}.add("v"), "unsigned")
}
