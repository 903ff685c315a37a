package e2e

import (
	"cmp"
	"fmt"
	"os"
	"strings"
	"testing"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// twin returns a second daemon's installation on the same database.
func (i *install) twin() *install {
	twin := newInstall(i.t, i.settings)
	twin.token = i.token
	WriteFile(i.t, twin.dir, "mir-keyd-data/master.key", Must(os.ReadFile(i.path("mir-keyd-data", "master.key")))(i.t))
	return twin
}

func TestTwoDaemonsOnOnePostgreSQL(t *testing.T) {
	t.Parallel()
	cluster := StartPostgres(t)
	one := start(t, settings{database: cluster.NewDatabase(t)})
	two := one.twin().serve()
	load := startLoad(t, one, two)

	// A reader follows the ledger through whichever daemon is up.
	followed, cursor := map[string]int{}, ""
	follow := func(i *install) {
		for more := true; more; {
			var r response
			Eventually(t, "it answers", func() bool {
				r = i.get("/v1/claims?domain=shop.test&order=ingested:asc&limit=50&cursor=" + cursor)
				return r.status == 200
			})
			p := decode[page](t, r.body)
			for _, r := range p.Data {
				followed[r.ClaimID]++
			}
			cursor, more = cmp.Or(p.Pagination.Cursor, cursor), p.Pagination.HasMore
		}
	}
	for _, victim := range []*install{one, two} {
		load.more(100)
		follow(victim)
		victim.kill()
		load.more(50)
		victim.serve()
	}

	cluster.Crash()
	one.sign(event).want(503, "STORAGE_UNAVAILABLE")
	two.callLocal("GET", "/readyz", "").want(503)
	two.get("/health").want(503, `"database":"down"`)
	two.get("/.well-known/mir.json").want(200)
	Contains(t, txtValues(t, two.dns, "shop.test"), "mir-key=")
	cluster.Start(t)
	load.more(100)
	follow(one)

	stolen := one.activeKey().Fingerprint
	one.ok("revoke", stolen, "--yes")
	Equal(t, "the other daemon signs with the revoked key", strings.Contains(two.sign(event).want(201).body, stolen), false)
	load.allIn(two)
	follow(two)
	Equal(t, "claims followed", len(followed), one.size())
	for id, times := range followed {
		Equal(t, "times "+id+" was seen", times, 1)
	}
	auditLog(t, two, load.acknowledged)
}

func TestMovingToPostgreSQL(t *testing.T) {
	t.Parallel()
	url := PostgresURL(t)
	a := newInstall(t, settings{})
	b := start(t, openRegistry(a.dns))
	a.tail = forwardTo(b.url())
	a.writeConfig()
	a.serve().signMany(700)
	a.ok("erase", a.sign(event).record().ClaimID, "--reason", "asked")
	keyed := a.sign(eventWith(`"metadata":{"s":"\u0000"}`), "Idempotency-Key", "k").want(201).body
	Eventually(t, "all is forwarded", func() bool {
		return run(a.command("status"), "").code == 0 && strings.Contains(a.ok("status"), " 0 waiting")
	})
	cursor := decode[page](t, a.get("/v1/claims?domain=shop.test").body).Pagination.Cursor
	state := func() string {
		return fmt.Sprint(a.stored("shop.test"), a.get("/v1/claims?domain=shop.test&cursor="+cursor).body, a.get("/v1/log/checkpoint").body, a.ok("keys", "list"), a.ok("erase", "--list"))
	}
	before := state()

	Contains(t, a.ok("migrate", "--to", url), "702 claims")
	a.sign(event).want(503) // the daemon that was left running acknowledges nothing more
	a.kill()
	Contains(t, a.exits(1, "", "serve"), "moved to PostgreSQL")
	Contains(t, a.exits(1, "", "migrate", "--to", url), "already holds")
	b.kill()
	a.database = url
	a.writeConfig()
	a.serve()
	Equal(t, "unchanged", state() == before, true)
	Contains(t, run(a.command("status"), "").stdout, ": 0 waiting")
	Equal(t, "a retry", a.sign(eventWith(`"metadata":{"s":"\u0000"}`), "Idempotency-Key", "k").want(200).body, keyed)
	auditLog(t, a, a.signMany(40))
}
