package publisher

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	"github.com/mir-keyd/mir-keyd/internal/test/dnshost"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/internal/vault"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/registry"
	"github.com/mir-keyd/mir-keyd/verifier"
)

const (
	shop  = "shop.example"
	owner = "_mir-key." + dnshost.Zone
	day   = 24 * time.Hour
)

// rig is a publisher on a real keystore and a stopped clock.
type rig struct {
	*testing.T
	*Publisher
	clock *Clock
	store *keystore.Store
	// site is the domain's HTTPS site; it answers 404 until a test sets it.
	site http.Handler
}

// newRig takes the settings that follow the domain's name.
func newRig(t *testing.T, resolver, settings string) *rig {
	r := &rig{T: t, clock: NewClock(), site: http.NotFoundHandler()}
	site := StartSite(t, http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) { r.site.ServeHTTP(w, request) }), shop)
	c := Must(config.Parse([]byte("[[domain]]\nname = '"+shop+"'\n"+settings), "a.toml"))(t)
	db := OpenDatabase(t, database.Options{Dir: t.TempDir()})
	r.store = keystore.NewStore(db, Must(vault.Open(t.Context(), db, vault.Source{Text: strings.Repeat("ab", 32)}))(t), slog.New(slog.DiscardHandler))
	OK(t, r.store.Ensure(t.Context(), r.clock.Now(), c.Domains, registry.HasClaims))
	discovery := &verifier.Discovery{Resolvers: []string{resolver}, RootCAs: site.Pool, Dial: site.Dial}
	r.Publisher = New(c.Domains, discovery, r.store, registry.NewLedger(db, r.clock.Now), func() keystore.Moment { return keystore.Moment{Wall: r.clock.Now()} })
	return r
}

func hostedRig(t *testing.T, h *dnshost.Host, otherServers ...string) *rig {
	return newRig(t, h.Addr, fmt.Sprintf("[domain.dns]\n%scheck_servers = ['%s']", h.Settings, strings.Join(append(otherServers, h.Addr), "','")))
}

func webrootRig(t *testing.T) (*rig, string) {
	root := t.TempDir()
	r := newRig(t, StartResolver(t, shop+". A 127.0.0.1").Addr, fmt.Sprintf("ttl = '1m'\nwebroot = %q", root))
	r.site = http.FileServer(http.Dir(root))
	return r, filepath.Join(root, ".well-known", "mir.json")
}

func (r *rig) step(wait time.Duration, goal Goal) Status {
	r.Helper()
	r.clock.Advance(wait)
	return Must(r.Reconcile(r.Context(), shop, goal))(r)
}

func (r *rig) healthy(wait time.Duration, goal Goal) Status {
	r.Helper()
	status := r.step(wait, goal)
	if status.NeedsAttention() || status.Behind {
		r.Fatalf("not healthy: %+v", status)
	}
	return status
}

// rotates asks for a rotation after a wait, and reports whether it happened.
func (r *rig) rotates(wait time.Duration) bool {
	old := r.ring().Active().Fingerprint
	return r.step(wait, Goal{Replace: old}).Active().Fingerprint != old
}

func (r *rig) ring() *keystore.Ring { return Must(r.store.Load(r.Context(), shop))(r) }

// wanted returns the records that DNS should hold.
func (r *rig) wanted() (records []string) {
	for _, public := range r.ring().Publication(r.clock.Now(), r.domains[shop].policy).DNS {
		records = append(records, owner+" 3600 TXT "+public.TXT())
	}
	return records
}

func answerOf(t *testing.T, server, name string) dnsquery.Answer {
	return Must(dnsquery.Resolver{server}.Lookup(t.Context(), name, dns.TypeTXT))(t)
}

func TestALifeAtEachHost(t *testing.T) {
	dnshost.Each(t, func(t *testing.T, h *dnshost.Host) {
		r, stranger := hostedRig(t, h), NewIssuer("", "stranger").Key.Public.TXT()
		h.Seed(owner, "TXT", `"site-verification=1"`)
		first := r.healthy(0, Goal{}).Active()
		writes := h.Writes.Load()
		Equal(t, "changes of a second step", len(r.healthy(0, Goal{}).Changes)+int(h.Writes.Load()-writes), 0)
		r.healthy(90*day-time.Second, Goal{IfDue: true})
		Equal(t, "keys before it is due", len(r.ring().Keys), 2)
		second := r.healthy(time.Second, Goal{IfDue: true}).Active()
		Equal(t, "rotated when due", second.Fingerprint != first.Fingerprint, true)

		h.Seed(owner, "TXT", `"`+stranger+`"`)
		h.Seed(owner, "TXT", `"mir-key=`+base64.StdEncoding.EncodeToString(second.Public[:])+`"`) // ours, in an older spelling
		Must(Revocation{Fingerprint: second.Fingerprint}.Apply(t.Context(), r.keys, r.ledger, r.now, shop))(t)
		status := r.step(0, Goal{})
		Equal(t, "problems", len(status.Problems), 0)
		Contains(t, fmt.Sprint(status.Warnings), "unknown key")
		answer := answerOf(t, h.Addr, owner)
		Contains(t, fmt.Sprint(answer.Texts()), stranger, "site-verification=1", first.Public.TXT(), status.Active().Public.TXT())
		Equal(t, "values", len(answer.Texts()), 5)
		Equal(t, "TTL after a revocation", answer.TTL, time.Minute)

		Equal(t, "TTLs are raised again", len(r.step(day, Goal{}).Changes), 3)
		Equal(t, "and then left alone", len(r.step(0, Goal{}).Changes), 0)
	})
}

func TestATTLThatTheHostRoundsIsNotCorrectedForEver(t *testing.T) {
	h := dnshost.Cloudflare(t)
	r := newRig(t, h.Addr, fmt.Sprintf("ttl = '5s'\n[domain.dns]\n%scheck_servers = [%q]", h.Settings, h.Addr))
	r.healthy(0, Goal{})
	r.healthy(0, Goal{})
	Equal(t, "writes", h.Writes.Load(), 2)
	Equal(t, "rotated within the host's TTL", r.rotates(59*time.Second), false)
	Equal(t, "rotated after it", r.rotates(time.Second), true)
}

func TestACNAMELeadsToASideZone(t *testing.T) {
	dnshost.Each(t, func(t *testing.T, h *dnshost.Host) {
		h.Seed(owner, "CNAME", "_mir-key."+dnshost.SideZone)
		lagging := StartResolver(t)
		r := hostedRig(t, h, lagging.Addr)
		r.domains[shop].outside.(network).Locator.Known = []string{h.Addr}
		r.step(0, Goal{})
		var records []string
		for _, record := range r.wanted() {
			records = append(records, strings.Replace(record, dnshost.Zone, dnshost.SideZone, 1))
		}
		lagging.Set(t, records...)
		Equal(t, "signs while a server lacks the alias", r.step(0, Goal{}).CanSign, false)
		lagging.Set(t, append(records, owner+" CNAME _mir-key."+dnshost.SideZone)...)
		r.healthy(0, Goal{})
		Equal(t, "keys in the side zone", len(answerOf(t, h.Addr, "_mir-key."+dnshost.SideZone).Records), 2)
	})
}

func TestOneLaggingServerHoldsUpTheSwitchForAWholeTTL(t *testing.T) {
	lagging := StartResolver(t)
	r := hostedRig(t, dnshost.BIND(t), lagging.Addr)
	status := r.step(0, Goal{})
	Equal(t, "signs", status.CanSign, false)
	Contains(t, fmt.Sprint(status.Waiting), lagging.Addr+" does not serve key")
	lagging.Set(t, r.wanted()...)
	r.healthy(0, Goal{})
	Equal(t, "first rotation", r.rotates(time.Hour), true)

	Equal(t, "problems within a day", len(r.step(day-time.Second, Goal{}).Problems), 0)
	Contains(t, fmt.Sprint(r.step(time.Second, Goal{}).Problems), "does not serve", "after 1d")
	Equal(t, "rotated while it lags", r.rotates(100*day), false)
	lagging.Set(t, r.wanted()...)
	Equal(t, "rotated when it caught up", r.rotates(0), false)
	Equal(t, "rotated within the TTL", r.rotates(time.Hour-time.Second), false)
	Equal(t, "rotated after it", r.rotates(time.Second), true)
}

func TestChecksAskTheAuthoritiesAndNotACache(t *testing.T) {
	h := dnshost.Cloudflare(t)
	// This resolver knows the zone, but has never heard of _mir-key. Nothing listens on the second address.
	resolver := StartResolver(t, shop+". SOA ns. admin. 1 1 1 1 1800", shop+". NS ns."+shop, "ns."+shop+". A 127.0.0.1", "ns."+shop+". AAAA ::1")
	r := newRig(t, resolver.Addr, "[domain.dns]\n"+h.Settings)
	_, r.domains[shop].outside.(network).Locator.Port, _ = net.SplitHostPort(h.Addr)
	Equal(t, "where it looked", r.healthy(0, Goal{}).Channels[0].Where, "ns."+shop+" ("+h.Addr+")")
}

func TestADelegationIsFollowedToItsOwnServers(t *testing.T) {
	parent := dnshost.BIND(t)
	_, port, _ := net.SplitHostPort(parent.Addr)
	parent.Seed("keys."+dnshost.Zone, "A", "127.0.0.2")
	parent.Seed(owner, "NS", "keys."+dnshost.Zone)
	chain := Must(dnsquery.Locator{Resolver: []string{parent.Addr}, Port: port}.Locate(t.Context(), owner))(t)
	Equal(t, "places and servers", fmt.Sprint(len(chain), len(chain[0].Servers)), "1 1")
	place, server := chain[0], chain[0].Servers[0]
	Equal(t, "place", place.Name+" "+place.Zone+" "+place.Alias, owner+" "+owner+" ")
	Equal(t, "server", fmt.Sprint(server.Name, server.Addresses, server.Err), "keys.shop.example[127.0.0.2:"+port+"] <nil>")
}

func TestANegativeAnswerIsWaitedOutBeforeTheFirstRotation(t *testing.T) {
	server := StartResolver(t, shop+". 7200 SOA ns. admin. 1 1 1 1 7200")
	r := newRig(t, server.Addr, fmt.Sprintf("[domain.dns]\nprovider = 'manual'\ncheck_servers = [%q]", server.Addr))
	status := r.step(0, Goal{})
	Contains(t, fmt.Sprint(status.Manual), fmt.Sprintf("add %s 3600 IN TXT %q", owner, status.Keys[1].Public.TXT()))
	server.Set(t, append(r.wanted(), shop+". 7200 SOA ns. admin. 1 1 1 1 7200")...)
	r.healthy(0, Goal{})
	Equal(t, "rotated after one TTL", r.rotates(time.Hour), false)
	Equal(t, "rotated after the negative TTL", r.rotates(time.Hour), true)

	Must(Revocation{Fingerprint: status.Keys[0].Fingerprint}.Apply(t.Context(), r.keys, r.ledger, r.now, shop))(t)
	Contains(t, fmt.Sprint(r.step(0, Goal{}).Manual), "remove "+owner+" 60 IN TXT \""+status.Keys[0].Public.TXT())
}

func TestWithTheHostDownSigningGoesOnAndARevocationStillStopsTheKey(t *testing.T) {
	dnshost.Each(t, func(t *testing.T, h *dnshost.Host) {
		r := hostedRig(t, h)
		stolen := r.healthy(0, Goal{}).Active()
		writes := h.Writes.Load()
		h.RefuseReads.Store(true)
		Must(Revocation{Fingerprint: stolen.Fingerprint}.Apply(t.Context(), r.keys, r.ledger, r.now, shop))(t)
		status := r.step(0, Goal{})
		Contains(t, fmt.Sprint(status.Problems), "DNS is not updated")
		Equal(t, "the standby signs", status.CanSign && status.Active().Public != stolen.Public, true)
		Equal(t, "writes after a refused read", h.Writes.Load(), writes)
		h.RefuseReads.Store(false)
		r.healthy(0, Goal{})
		Equal(t, "the stolen key is in DNS", slices.Contains(answerOf(t, h.Addr, owner).Texts(), stolen.Public.TXT()), false)
	})
}

// crashing fails one update of the keystore, before or after it commits.
type crashing struct {
	Keys
	countdown int
}

func (c *crashing) Update(ctx context.Context, domain string, change func(*keystore.Ring) error) (*keystore.Ring, error) {
	c.countdown -= 2
	if c.countdown == -2 {
		return nil, errors.New("crash")
	}
	ring, err := c.Keys.Update(ctx, domain, change)
	if c.countdown == -1 {
		return nil, errors.New("crash")
	}
	return ring, err
}

func TestStoppingAfterEveryStepLeavesNoOrphan(t *testing.T) {
	h := dnshost.BIND(t)
	r := hostedRig(t, h)
	r.healthy(0, Goal{})
	for stop, crashed := 0, true; crashed; stop++ {
		r.clock.Advance(90 * day)
		r.keys = &crashing{r.store, stop}
		_, err := r.Reconcile(t.Context(), shop, Goal{IfDue: true})
		crashed, r.keys = err != nil, r.store
		Equal(t, "keys", len(r.healthy(0, Goal{IfDue: true}).Keys), stop+3)
		Equal(t, "records", len(answerOf(t, h.Addr, owner).Records), stop+3)
		Equal(t, "ran out of steps too soon", !crashed && stop < 6, false)
	}
}

func TestALeftoverDocumentBlocksActivation(t *testing.T) {
	r := hostedRig(t, dnshost.Cloudflare(t))
	r.site = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(Document(NewIssuer(shop, "old"))) })
	status := r.step(0, Goal{})
	Equal(t, "signs", status.CanSign, false)
	Contains(t, fmt.Sprint(status.Problems), "leftover mir.json")
	r.site = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) })
	Equal(t, "signs while the site is down", r.step(0, Goal{}).CanSign, false)
	r.site = http.NotFoundHandler()
	r.healthy(0, Goal{})
}

func TestWebroot(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0o077))
	r, file := webrootRig(t)
	Contains(t, fmt.Sprint(Must(r.Inspect(t.Context(), shop, true))(t).Changes), "write "+file)
	_, err := os.Stat(file)
	Fails(t, err, "no such file")
	r.healthy(0, Goal{})
	Equal(t, "file mode", Must(os.Stat(file))(t).Mode().Perm(), 0o644)
	Equal(t, "folder mode", Must(os.Stat(filepath.Dir(file)))(t).Mode().Perm(), 0o755)
	Equal(t, "rotated before the hour that verifiers assume", r.rotates(59*time.Minute), false)

	site := r.site
	r.site = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(Document()) })
	Contains(t, fmt.Sprint(r.step(0, Goal{}).Problems), "lacks the active key")
	r.site = site
	r.healthy(0, Goal{})

	WriteFile(t, "", file, "garbage")
	Equal(t, "rotated right after repairing drift", r.rotates(day), false)
	Equal(t, "rotated an hour later", r.rotates(time.Hour), true)

	old := Document(NewIssuer(shop, "old"))
	for _, foreign := range [][]byte{old[:len(old)-5], old} {
		WriteFile(t, "", file, foreign)
		Contains(t, fmt.Sprint(r.step(0, Goal{}).Problems), "keys import "+file)
		Equal(t, "the file", string(Must(os.ReadFile(file))(t)), string(foreign))
	}
	Must(r.store.Update(t.Context(), shop, func(ring *keystore.Ring) error {
		return ring.Import(r.clock.Now(), Must(keystore.ParseImport(old))(t))
	}))(t)
	Equal(t, "keys served", r.healthy(0, Goal{}).Channels[0].Serving, 4)
}

func TestATickMissedWhileDownIsMadeUp(t *testing.T) {
	r, _ := webrootRig(t)
	next := *r.healthy(0, Goal{}).NextRotation
	Equal(t, "time of day", next.Format(time.TimeOnly), "03:00:00")
	Equal(t, "keys just before the tick", len(r.healthy(next.Sub(r.clock.Now())-time.Second, Goal{OnSchedule: true}).Keys), 2)
	Equal(t, "keys hours after it", len(r.healthy(9*time.Hour, Goal{OnSchedule: true}).Keys), 3)
	r.domains[shop].ticks = nil
	Equal(t, "keys with the schedule off", len(r.step(999*day, Goal{OnSchedule: true}).Keys), 3)
}

func TestACheckURLByAddressNamesTheDomain(t *testing.T) {
	root := t.TempDir()
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		http.FileServer(http.Dir(filepath.Join(root, r.Host))).ServeHTTP(w, r)
	}))
	defer origin.Close()
	OK(t, os.Mkdir(filepath.Join(root, shop), 0o755))
	r := newRig(t, StartResolver(t).Addr, fmt.Sprintf("webroot = %q\ncheck_url = %q", filepath.Join(root, shop), origin.URL))
	r.domains[shop].outside.(network).Fetcher.Dial = nil
	r.healthy(0, Goal{})
}
