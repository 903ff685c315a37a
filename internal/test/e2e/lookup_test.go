package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/client"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// lie rewrites the answer to a request for path.
type lie func(path, body string) string

// dishonest stands in front of an honest registry, and tells the current lie.
func dishonest(t *testing.T, honest *install) (url string, current *atomic.Pointer[lie]) {
	current = new(atomic.Pointer[lie])
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		answer := exchange(t, newRequest(t, r.Method, honest.url()+r.URL.RequestURI(), string(body)))
		w.WriteHeader(answer.status)
		_, _ = io.WriteString(w, (*current.Load())(r.URL.Path, answer.body))
	}))
	t.Cleanup(server.Close)
	return server.URL, current
}

func inListing(t *testing.T, change func([]client.Record) []client.Record) lie {
	return func(path, body string) string {
		if path != "/v1/claims" {
			return body
		}
		p := decode[client.Page](t, body)
		p.Records = change(p.Records)
		return string(Must(json.Marshal(p))(t))
	}
}

// faults runs a lookup that must end with code, and returns "registry kind" for each fault.
func (i *install) faults(code int, args ...string) string {
	i.t.Helper()
	r := run(i.command(append([]string{"lookup", "--json"}, args...)...), "")
	Equal(i.t, "exit code, after "+r.stderr, r.code, code)
	var faults []string
	for _, report := range decode[client.Findings](i.t, r.stdout).Registries {
		for _, fault := range report.Faults {
			Contains(i.t, r.stderr, "FAULT: "+report.Registry+": "+string(fault.Kind))
			faults = append(faults, report.Registry+" "+string(fault.Kind))
		}
	}
	return strings.Join(faults, ", ")
}

func TestADishonestRegistryIsCaughtByName(t *testing.T) {
	t.Parallel()
	honest := start(t, settings{})
	subject := honest.signMany(3)[0].parsed(t).Subject()
	unrelated := decode[client.Record](t, honest.sign(`{"type":"account.created","userId":2}`).body)
	invented := NewIssuer("shop.test", "its own").Sign(t, claim.Event{Subject: subject})
	liar, current := dishonest(t, honest)
	dropOne := inListing(t, func(records []client.Record) []client.Record { return records[1:] })

	for name, c := range map[string]struct {
		lie
		want client.Kind
	}{
		"alters": {inListing(t, func(records []client.Record) []client.Record {
			records[1].Claim = []byte(strings.Replace(string(records[1].Claim), "completed", "refunded", 1))
			return records
		}), client.Altered},
		"omits": {dropOne, client.Omitted},
		"invents": {inListing(t, func(records []client.Record) []client.Record {
			return append(records, client.Record{ClaimID: invented.ID(), IngestedAt: records[0].IngestedAt, Claim: invented.JSON()})
		}), client.Invented},
		"backdates": {inListing(t, func(records []client.Record) []client.Record {
			records[0].IngestedAt = "2020-01-01T00:00:00.000000Z"
			return records
		}), client.TimeChanged},
		"mixes in another subject": {inListing(t, func(records []client.Record) []client.Record { return append(records, unrelated) }), client.Unrelated},
		"forges a proof":           {func(_, body string) string { return strings.Replace(body, `"index":0`, `"index":1`, 1) }, client.Unproven},
	} {
		current.Store(&c.lie)
		Equal(t, name, honest.faults(1, "--registry", liar, "--subject", subject), liar+" "+string(c.want))
		for fault := range strings.SplitSeq(honest.faults(1, "--registry", liar, "--registry", honest.url(), "--subject", subject), ", ") {
			Equal(t, name+", beside an honest one", fault, liar+" "+string(c.want))
		}
	}

	// One that also lowers its count is caught only through another registry.
	current.Store(new(lie(func(path, body string) string {
		return dropOne(path, strings.Replace(body, `"count":3`, `"count":2`, 1))
	})))
	Equal(t, "omits quietly", honest.faults(1, "--registry", liar, "--registry", honest.url(), "--subject", subject), liar+" omitted")
}

func TestAForkOrARollbackIsALoudFailure(t *testing.T) {
	t.Parallel()
	i := start(t, settings{})
	args := []string{"--registry", i.url(), "--subject", i.signMany(20)[0].parsed(t).Subject()}
	i.process.Stop(syscall.SIGTERM)
	OK(t, os.CopyFS(i.path("earlier"), os.DirFS(i.path("mir-keyd-data"))))
	i.serve().signMany(5)
	Equal(t, "first", i.faults(0, args...), "")
	i.signMany(5)
	Equal(t, "grown", i.faults(0, args...), "")

	i.process.Stop(syscall.SIGTERM)
	i.top = "data_dir = 'earlier'"
	i.writeConfig()
	Equal(t, "rolled back", i.serve().faults(1, args...), i.url()+" rollback")
	for range 2 { // at the remembered size, and beyond it
		i.signMany(10)
		Equal(t, "forked", i.faults(1, args...), i.url()+" fork")
	}
	Equal(t, "forgotten", i.faults(0, append(args, "--forget")...), "")

	i.process.Stop(syscall.SIGTERM)
	i.top, i.token = "data_dir = 'fresh'", ""
	i.writeConfig()
	Equal(t, "another log", i.serve().faults(1, args...), i.url()+" key-changed")
}

func TestLookupAcrossRegistriesAndOffline(t *testing.T) {
	t.Parallel()
	one, two := NewIssuer("one.example", ""), NewIssuer("two.example", "")
	resolver := StartResolver(t, txt(one), txt(two))
	a, b, user := start(t, openRegistry(resolver.Addr)), start(t, openRegistry(resolver.Addr)), newInstall(t, openRegistry(resolver.Addr))
	other := strings.Repeat("0f", 32)
	shared, onlyB := signedBy(t, one, `{"note":"\u009b2J"}`), string(two.Sign(t, claim.Event{Subject: other}).JSON())
	first := a.post("/v1/claims", shared).want(201).record()
	b.post("/v1/claims/ingest", listOf("claims", shared, onlyB)).want(200)
	lookup := []string{"lookup", "--registry", a.url(), "--registry", "http://" + FreeAddr(t), "--registry", b.url() + "/", "--subject", strings.ToUpper(Subject), "--subject", other}

	r := run(user.command(append(lookup, "--export", "bundle.json")...), "")
	Contains(t, fmt.Sprint(r), "2 claims found", "(key discovered)", `\u009b`, "unreachable", "warning: "+a.url()+": lacks claim_", " 0}")
	findings := decode[client.Findings](t, user.ok(append(lookup, "--json")...))
	Equal(t, "freshest", findings.Registries[0].Registry, b.url())
	Equal(t, "merged", fmt.Sprint(findings.Records[1].IngestedAt, len(findings.Records[1].Copies)), fmt.Sprint(first.IngestedAt, 2))
	Contains(t, user.ok("lookup", "--registry", b.url(), "--key", two.Key.Public.Fingerprint()), "two.example: publishes this key")
	Contains(t, user.exits(1, "", "lookup", "--registry", "http://"+FreeAddr(t), "--subject", Subject), "no registry answered")

	bundle := string(Must(os.ReadFile(user.path("bundle.json")))(t))
	Contains(t, user.ok("verify", "--json", "bundle.json"), `"trust":"discovered"`, "under log key")
	Contains(t, user.exits(1, "", "verify", "--json", "--offline", "bundle.json"), `"trust":"observed"`)
	user.ok("verify", "--offline", "--accept-observed", "bundle.json")
	for _, times := range []int{1, -1} {
		Contains(t, user.exits(1, strings.Replace(bundle, first.IngestedAt, "2020-01-01T00:00:00.000000Z", times), "verify"), "ingestedAt is not the one in the log")
	}

	resolver.Set(t, txt(one)) // two.example withdraws its key
	Contains(t, user.exits(1, "", lookup...), "REJECT", "(key observed)")
	Contains(t, user.ok(append(lookup, "--accept-observed")...), "only a registry vouches")
	Contains(t, user.exits(1, "", "lookup", "--registry", b.url(), "--key", two.Key.Public.Fingerprint()), "no domain confirms")
}

func TestAnHonestRegistryIsNotBlamed(t *testing.T) {
	t.Parallel()
	i := start(t, settings{})
	first := i.signMany(2)[0]
	var trouble atomic.Pointer[string]
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch *trouble.Load() {
		case r.URL.Path:
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		case "erase before " + r.URL.Path:
			run(i.command("erase", first.ClaimID, "--reason", "asked"), "")
		}
		httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: i.public}).ServeHTTP(w, r)
	}))
	defer front.Close()
	lookup := func(what string, code int, flags ...string) {
		trouble.Store(&what)
		Equal(t, "faults with "+what, i.faults(code, append([]string{"--registry", front.URL, "--domain", "shop.test"}, flags...)...), "")
	}
	lookup("nothing", 0)
	i.signMany(2)
	lookup("/v1/log/consistency", 1)
	lookup("/v1/claims/proofs", 1)
	lookup("/v1/keys/"+first.parsed(t).KeyFingerprint(), 1, "--offline")
	lookup("an old pin", 1, "--keys", WriteFile(t, i.dir, "old.json", Document(NewIssuer("shop.test", "old"))))
	lookup("erase before /v1/claims/proofs", 0)
}

func TestARestoreThatLostNothingIsOnlyAWarning(t *testing.T) {
	t.Parallel()
	i := start(t, settings{})
	args := []string{"--registry", i.url(), "--subject", i.signMany(3)[0].parsed(t).Subject()}
	mirror := start(t, settings{domain: "-", resolver: i.dns,
		tail: fmt.Sprintf("[[mirror]]\nurl = %q\ndomains = ['shop.test']\ninterval = '1s'", i.url())})
	Equal(t, "first", i.faults(0, args...), "")
	Eventually(t, "the mirror has the claims", func() bool { return mirror.size() == 3 })
	mirror.kill()
	i.backUp()
	i.loseTheDisk()
	i.ok(restoreWith("--force")...)
	i.serve().signMany(2)
	mirror.serve()

	lookup := func() result { return run(i.command(append([]string{"lookup"}, args...)...), "") }
	first := lookup()
	Equal(t, "exit code", first.code, 0)
	Contains(t, first.stderr, "warning: ", "the new log extends the old one")
	Equal(t, "warned again", strings.Contains(lookup().stderr, "log key"), false)
	Eventually(t, "the mirror has caught up", func() bool { return mirror.size() == 5 })
}
