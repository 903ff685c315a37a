package e2e

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/test/dnshost"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// expiredIn returns issuers whose keys expired at the start of a year.
func expiredIn(year, count int) (issuers []Issuer) {
	for n := range count {
		issuer := NewIssuer("shop.test", fmt.Sprint(year, n))
		issuer.Key.Expires = time.Date(year, 1, 1, 0, 0, 0, 0, time.UTC)
		issuers = append(issuers, issuer)
	}
	return issuers
}

func TestPruneSaysHowManyClaimsItEndsAndAsks(t *testing.T) {
	eachEngine(t, settings{}, func(t *testing.T, i *install) {
		older, newer := expiredIn(2021, 2), expiredIn(2023, 1)
		i.ok("keys", "import", WriteFile(t, i.dir, "old.json", Document(older[0], older[1], newer[0])))
		i.ok("sync")
		var claims []string
		for n, issuer := range []Issuer{older[0], older[0], older[1], newer[0]} {
			text := string(issuer.Sign(t, claim.Event{Time: time.Date(2020, 6, 1+n, 0, 0, 0, 0, time.UTC)}).JSON())
			Eventually(t, "it is stored", func() bool { return i.callLocal("POST", "/v1/claims", text).status == 201 })
			claims = append(claims, text)
		}
		claims = append(claims, string(i.sign(event).want(201).record().Claim))
		verdicts := func() string { return i.verdictsByDocument(strings.Join(claims, "\n")) }

		Contains(t, i.exits(2, "", "keys", "prune"), "--before")
		Contains(t, i.exits(2, "", "keys", "prune", "--before", "2999-01-01"), "future")
		Contains(t, i.ok("keys", "prune", "--before", "2020-01-01"), "no published key expired")
		prune := []string{"keys", "prune", "--before", "2022-01-01"}
		Contains(t, i.ok(append(prune, "--dry-run")...), "2 keys ends 3 stored claims")
		Contains(t, i.exits(2, "", prune...), "2 keys ends 3 stored claims", "--yes")
		Contains(t, i.exits(1, "no\n", prune...), "nothing was changed")
		Equal(t, "before", verdicts(), "ACCEPT ACCEPT ACCEPT ACCEPT ACCEPT")

		Contains(t, i.exits(0, "yes\n", prune...), "pruned 2 keys")
		Equal(t, "after", verdicts(), "REJECT REJECT REJECT ACCEPT ACCEPT")
		Equal(t, "keys listed as pruned", strings.Count(i.ok("keys", "list"), "pruned"), 2)
		Equal(t, "entries in the history", strings.Count(i.ok("keys", "history"), "pruned"), 2)
	})
}

func TestADomainInDNSAloneStaysUnderItsCeiling(t *testing.T) {
	t.Parallel()
	i := newInstall(t, settings{lifecycle: "schedule = 'off'"}) // or the daemon may rotate before cron does
	i.publication = fmt.Sprintf("well_known = 'off'\n[domain.dns]\nprovider = 'builtin'\ncheck_servers = [%q]", i.dns)
	i.writeConfig()
	importing := func(count int) []string {
		return []string{"keys", "import", WriteFile(t, i.dir, "old.json", Document(expiredIn(2021, count)...))}
	}
	Contains(t, i.exits(1, "", importing(99)...), "nothing was imported", "at most 100")
	Equal(t, "keys", i.states(), "next next")
	i.ok(importing(93)...)
	i.serve().awaitStandby()
	i.age()
	cron := run(i.command("rotate", "--if-due"), "")
	Equal(t, "exit code of the last rotation that fits", cron.code, 0)
	Contains(t, cron.stderr, "rotation has stopped", "keys prune")
	Contains(t, i.exits(1, "", "rotate", "--if-due"), "rotation has stopped")
	Contains(t, i.exits(1, "", "rotate", "--wait"), "no room for another key")

	i.ok("revoke", "--all", "--yes")
	Equal(t, "values", strings.Count(txtValues(t, i.dns, i.domain), "mir-key="), 96)
	Contains(t, i.exits(1, "", "doctor"), "rotation has stopped")
	i.ok("keys", "prune", "--before", "2022-01-01", "--yes")
	i.ok("rotate", "--wait")
	Eventually(t, "all is well", func() bool { return run(i.command("status"), "").code == 0 })
}

func TestCronHearsOfANearCeilingOnceARotation(t *testing.T) {
	t.Parallel()
	h := dnshost.Knot(t)
	i := newInstall(t, settings{domain: "shop.example", resolver: h.Addr, publication: fmt.Sprintf(
		"well_known = 'off'\ncheck_url = 'http://%s'\n[domain.dns]\ncheck_servers = [%q]\n%s",
		FreeAddr(t), h.Addr, h.Settings)})
	i.ok("keys", "import", WriteFile(t, i.dir, "old.json", Document(expiredIn(2021, 85)...)))
	i.awaitStandby()
	i.age()
	cron := run(i.command("rotate", "--if-due"), "")
	Equal(t, "exit code", cron.code, 0)
	Contains(t, cron.stderr, "warning", "rotation stops after 8 more")
	Equal(t, "the next run", run(i.command("rotate", "--if-due"), ""), result{})
}

func TestSignPutsBackWhatADeployWiped(t *testing.T) {
	t.Parallel()
	h := dnshost.Knot(t)
	i := hosted(t, h, "schedule = 'off'")
	root := regexp.MustCompile(`webroot = "(.*)"`).FindStringSubmatch(i.publication)[1]
	i.publication, _, _ = strings.Cut(i.publication, "[domain.dns]")
	i.writeConfig()
	i.ok("sync")
	byFlags := []string{"sign", "--type", "account.created", "--user-id", "u-1"}
	for input, args := range map[string][]string{"": byFlags, event: {"sign"}, " ": {"rotate", "--if-due"}} {
		OK(t, os.RemoveAll(root+"/.well-known"))
		first := run(i.command(args...), input)
		Equal(t, "exit code", first.code, 0)
		Contains(t, first.stderr, "repaired", "had lost the active key")
		Contains(t, string(Must(os.ReadFile(root+claim.DocumentPath))(t)), i.activeKey().Fingerprint)
		Equal(t, "the next run of cron", run(i.command("rotate", "--if-due"), ""), result{})
	}

	OK(t, os.RemoveAll(root))
	Contains(t, i.exits(1, "", byFlags...), "nothing was signed")
	Contains(t, i.exits(1, event, "sign"), "nothing was signed")
	Contains(t, run(i.command("status"), "").stdout, "registry: 2 claims")
}
