package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/test/dnshost"
	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestRotationsUnderLoadFailNoRequest(t *testing.T) {
	eachEngine(t, settings{lifecycle: "overlap = '1s'"}, func(t *testing.T, i *install) {
		load := startLoad(t, i)
		for range 3 {
			load.more(20)
			i.ok("rotate", "--wait")
		}
		load.more(20)
		load.allIn(i)
		Equal(t, "failed requests", fmt.Sprint(load.failures), "[]")
		Eventually(t, "the daemon ends the overlaps", func() bool { return i.states() == "retired retired retired active next" })
		signers := map[string]bool{}
		for _, r := range load.acknowledged {
			signers[r.parsed(t).KeyFingerprint()] = true
		}
		Equal(t, "keys that signed", len(signers), 4)
		i.exits(0, claimLines(load.acknowledged), "verify")
	})
}

func TestTheDaemonRotatesOnItsSchedule(t *testing.T) {
	t.Parallel()
	i := start(t, settings{lifecycle: "key_lifetime = '1s'\nschedule = '@every 1s'"})
	Eventually(t, "it has rotated twice", func() bool { return strings.Count(i.ok("keys", "history"), "rotation was due") >= 2 })
}

// age makes the active key older than any key_lifetime.
func (i *install) age() {
	db := OpenDatabase(i.t, database.Options{Dir: i.path("mir-keyd-data"), URL: i.database})
	Must(db.Exec(i.t.Context(), "UPDATE keys SET activated = 1 WHERE state = 'active'"))(i.t)
}

func (i *install) awaitStandby() {
	Eventually(i.t, "the next key is ready", func() bool { return strings.Contains(run(i.command("sync", "--json"), "").stdout, `"waiting":[]`) })
}

func TestADaemonAndTwoCronRunsMakeOneRotation(t *testing.T) {
	eachEngine(t, settings{}, func(t *testing.T, i *install) {
		for round := 1; round <= 2; round++ {
			i.awaitStandby()
			i.age()
			var racing sync.WaitGroup
			for range 2 {
				racing.Go(func() {
					if r := run(i.command("rotate", "--if-due"), ""); r != (result{}) {
						t.Errorf("cron run: %+v", r)
					}
				})
			}
			racing.Wait()
			i.awaitStandby()
			Equal(t, "cron, with nothing due", run(i.command("rotate", "--if-due"), ""), result{})
			Equal(t, "keys", i.states(), strings.Repeat("retiring ", round)+"active next")
		}
	})
}

// hosted returns an installation that publishes at a DNS host and in a web root.
func hosted(t *testing.T, h *dnshost.Host, lifecycle string) *install {
	root := t.TempDir()
	site := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=1")
		http.FileServer(http.Dir(root)).ServeHTTP(w, r)
	}))
	t.Cleanup(site.Close)
	return newInstall(t, settings{domain: "shop.example", resolver: h.Addr, lifecycle: lifecycle, publication: fmt.Sprintf(
		"webroot = %q\ncheck_url = %q\n[domain.dns]\ncheck_servers = [%q]\n%s", root, site.URL, h.Addr, h.Settings)})
}

func TestCronAloneKeepsADomainInOrder(t *testing.T) {
	t.Parallel()
	h := dnshost.Knot(t)
	i := hosted(t, h, "schedule = 'off'\noverlap = '1s'\ndns_retention = '2s'")
	cron := func() { Equal(t, "cron's output", run(i.command("rotate", "--if-due"), ""), result{}) }
	Contains(t, i.ok("sync", "--dry-run"), "would set TXT")
	Equal(t, "writes of a dry run", h.Writes.Load(), 0)
	cron()
	first := i.activeKey()
	i.exits(0, i.ok("sign", "--type", "account.created", "--user-id", "1"), "verify")
	i.age()
	Eventually(t, "the first key has left DNS", func() bool {
		cron()
		return !strings.Contains(txtValues(t, h.Addr, i.domain), first.Public.TXT())
	})
	Equal(t, "keys", i.states(), "retired active next")

	h.Seed("_mir-key.shop.example.", "TXT", NewIssuer("", "hijacker").Key.Public.TXT())
	cron()
	Contains(t, i.exits(1, "", "status"), "unknown key")
	Contains(t, i.exits(1, "", "doctor"), "unknown key")
	h.Down.Store(true)
	Contains(t, i.exits(1, "", "rotate", "--if-due"), "shop.example: DNS is not updated")
}

func TestCronSaysThatServeAndBuiltinNeedTheDaemon(t *testing.T) {
	t.Parallel()
	Contains(t, newInstall(t, settings{}).exits(1, "", "rotate", "--if-due"), `"serve" needs the daemon`, `"builtin" needs the daemon`)
}

func TestFiftyRestartsChangeNothing(t *testing.T) {
	t.Parallel()
	h := dnshost.BIND(t)
	i := hosted(t, h, "").serve()
	before, restarts := fmt.Sprint(i.ok("keys", "list"), h.Writes.Load()), need.Size(5, 10, 50)
	for n := range restarts {
		i.process.Stop([]os.Signal{syscall.SIGTERM, syscall.SIGKILL}[n%2])
		i.serve()
	}
	i.ok("sync")
	Equal(t, "keys and writes", fmt.Sprint(i.ok("keys", "list"), h.Writes.Load()), before)
}

func TestNothingSignsUntilTheKeyIsSeen(t *testing.T) {
	t.Parallel()
	server := StartResolver(t, "shop.test. 1 SOA ns. a. 1 1 1 1 1")
	i := newInstall(t, settings{resolver: server.Addr, publication: fmt.Sprintf("well_known = 'off'\n[domain.dns]\nprovider = 'manual'\ncheck_servers = [%q]", server.Addr)})
	i.token = strings.TrimSpace(i.ok("token", "create", "app"))
	value := i.keys()[0].Public.TXT()
	refusal := i.launch().sign(event).want(503, "_mir-key.shop.test", value)
	Equal(t, "Retry-After", refusal.header.Get("Retry-After"), "5")
	Contains(t, i.exits(1, "", "rotate", "--if-due"), "add _mir-key.shop.test. 1 IN TXT \""+value)
	server.Set(t, "_mir-key.shop.test. 1 TXT "+value, "shop.test. 1 SOA ns. a. 1 1 1 1 1")
	Eventually(t, "it signs", func() bool { return i.sign(event).status == 201 })
	Contains(t, i.exits(1, "", "rotate", "--wait", "--timeout", "1s"), "not rotated", "does not serve key")
}

func TestRevokeStopsAKeyUnderLoad(t *testing.T) {
	eachEngine(t, settings{}, func(t *testing.T, i *install) {
		stolen := i.activeKey()
		honest := i.sign(eventWith(`"timestamp":"2026-01-01T00:00:00Z"`)).want(201).body
		load := startLoad(t, i)
		load.more(50)
		output := i.exits(0, "yes\n", "revoke", strings.ToUpper(stolen.Fingerprint[:6]), "--at", "2026-06-01")
		load.more(50)
		load.stop()
		under := 0
		for _, r := range i.stored("shop.test")[1:] {
			if r.parsed(t).KeyFingerprint() == stolen.Fingerprint {
				under++
			}
		}
		Contains(t, output, fmt.Sprintf("; %d stored claims dated after", under)) // so none came later
		Equal(t, "failed requests", fmt.Sprint(load.failures), "[]")
		Equal(t, "in DNS", strings.Contains(txtValues(t, i.dns, i.domain), stolen.Public.TXT()), false)

		pinned := []string{"verify", "--domain", "shop.test", "--keys", "mir.json"}
		WriteFile(t, i.dir, "mir.json", i.get(claim.DocumentPath).body)
		i.exits(0, honest, pinned...)
		Contains(t, i.exits(1, string(load.acknowledged[0].Claim), pinned...), "KEY_EXPIRED")
		i.ok("revoke", stolen.Fingerprint, "--purge", "--yes")
		Equal(t, "in mir.json", strings.Contains(i.get(claim.DocumentPath).body, stolen.Fingerprint), false)
	})
}

func TestRevokeAllWithTheDNSHostDown(t *testing.T) {
	t.Parallel()
	h := dnshost.BIND(t)
	i := hosted(t, h, "").serve()
	i.ok("rotate", "--wait")
	old, stolen := i.keys()[0], i.activeKey()
	h.Down.Store(true)
	Contains(t, i.exits(1, "", "revoke", "--all", "--yes", "--at", old.Created.Format(time.RFC3339)), "revoked key "+old.Fingerprint[:8], "signing with the key has stopped", "DNS is not updated", "master key", "token", "DNS credentials")
	Equal(t, "keys", i.states(), "revoked revoked revoked active next")
	i.sign(event).want(201, i.activeKey().Fingerprint)
	Contains(t, i.exits(1, "", "doctor"), "the revoked key "+stolen.Fingerprint[:8])
	h.Down.Store(false)
	Eventually(t, "the daemon finishes the revocation", func() bool {
		values := txtValues(t, h.Addr, i.domain)
		return !strings.Contains(values, stolen.Public.TXT()) && strings.Count(values, "mir-key=") == 2
	})
}

func TestRevocationNeedsNothingElseInTheSettings(t *testing.T) {
	t.Parallel()
	i := start(t, settings{})
	stolen := i.activeKey().Fingerprint
	i.tail = "[[type]]\nname = 'a.test:b.c'\nschema_file = 'absent.json'"
	i.writeConfig()
	Contains(t, i.exits(1, "", "revoke", stolen, "--yes"), "signing with the key has stopped", "absent.json")
	Equal(t, "signs with the revoked key", strings.Contains(i.sign(event).want(201).body, stolen), false)
	i.ok("token", "revoke", "app")
}
