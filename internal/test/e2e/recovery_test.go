package e2e

import (
	"cmp"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"filippo.io/age"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/test/dnshost"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/publisher"
)

// backUp writes backup.age, and the identity that opens it.
func (i *install) backUp() {
	identity := Must(age.GenerateX25519Identity())(i.t)
	WriteFile(i.t, i.dir, "identity", "\uFEFF# made for a test\r\n"+identity.String()+" \r\n")
	i.ok("backup", "--recipient", identity.Recipient().String(), "backup.age")
}

func (i *install) loseTheDisk() {
	i.kill()
	OK(i.t, os.RemoveAll(i.path("mir-keyd-data")))
}

func restoreWith(flags ...string) []string {
	return append([]string{"restore", "--identity", "identity", "backup.age"}, flags...)
}

// drill backs up under load, rotates twice, revokes once, loses the disk and restores.
// verdicts verifies claims as the outside would; source returns the flags for restore.
func drill(t *testing.T, i *install, revokeStandby bool, verdicts func(claims string) string, source func() []string) {
	load := startLoad(t, i.serve())
	load.more(40)
	inBackup := load.count()
	i.backUp()
	oldLog := i.logKey()
	for range 2 {
		i.ok("rotate", "--wait")
		load.more(20)
	}
	stolen := i.activeKey()
	if revokeStandby {
		stolen = i.keys()[1] // the backup has it as its next key
	}
	i.ok("revoke", stolen.Fingerprint, "--yes")
	load.more(20)
	load.stop()
	earlier, claims := i.keys(), claimLines(load.acknowledged)
	before, flags := verdicts(claims), source()
	Contains(t, before, "ACCEPT")

	i.loseTheDisk()
	i.ok(restoreWith(flags...)...)
	Contains(t, i.exits(1, "", restoreWith(flags...)...), "already holds")
	i.serve().ok("sync")
	Equal(t, "every claim has the verdict that it had", verdicts(claims) == before, true)

	fresh := i.sign(event).want(201).record()
	Equal(t, "the user's subject", fresh.parsed(t).Subject(), load.acknowledged[0].parsed(t).Subject())
	Contains(t, verdicts(string(fresh.Claim)), "ACCEPT")
	for _, key := range i.keys() {
		isOld := slices.ContainsFunc(earlier, func(k publisher.KeyInfo) bool { return k.Public == key.Public })
		Equal(t, "may sign", key.State == "active" || key.State == "next", !isOld)
		Equal(t, "is revoked", key.State == "revoked", key.Public == stolen.Public)
	}
	Equal(t, "the revoked key is in DNS", strings.Contains(txtValues(t, cmp.Or(i.resolver, i.dns), i.domain), stolen.Public.TXT()), false)
	Equal(t, "the log has a new origin", strings.Split(i.logKey(), "+")[0] != strings.Split(oldLog, "+")[0], true)
	auditLog(t, i, append(load.acknowledged[:inBackup:inBackup], fresh))
}

func results(r result) string {
	return strings.Join(regexp.MustCompile(`(?m)^(ACCEPT|REJECT)`).FindAllString(r.stdout, -1), " ")
}

func TestRecoveryFromWhatBINDStillServes(t *testing.T) {
	t.Parallel()
	h := dnshost.BIND(t)
	i := newInstall(t, settings{domain: "shop.example", resolver: h.Addr, publication: fmt.Sprintf(
		"well_known = 'off'\ncheck_url = 'http://%s'\n[domain.dns]\ncheck_servers = [%q]\n%s", FreeAddr(t), h.Addr, h.Settings)})
	drill(t, i, true, func(claims string) string { return results(run(i.command("verify"), claims)) }, func() []string { return nil })
}

func (i *install) verdictsByDocument(claims string) string {
	WriteFile(i.t, i.dir, "now.json", i.get(claim.DocumentPath).body)
	return results(run(i.command("verify", "--domain", i.domain, "--keys", "now.json"), claims))
}

func TestRecoveryFromASavedDocument(t *testing.T) {
	t.Parallel()
	i := newInstall(t, settings{lifecycle: "overlap = '1s'"})
	drill(t, i, false, i.verdictsByDocument, func() []string {
		return []string{"--keys", WriteFile(t, i.dir, "saved.json", i.get(claim.DocumentPath).body)}
	})
}

func TestRecoveryFromAnotherRegistrysHistory(t *testing.T) {
	t.Parallel()
	i := newInstall(t, settings{})
	peer := start(t, settings{domain: "-", resolver: i.dns, registry: "accept = ['*']\nrecheck = '1s'\nrate_limit = 0"})
	i.tail = forwardTo(peer.url())
	i.writeConfig()
	drill(t, i, true, func(claims string) string { return results(run(i.command("verify"), claims)) }, func() []string {
		Eventually(t, "the peer has noticed", func() bool { return strings.Contains(peer.get("/v1/domains/shop.test").body, `"standing":"withdrawn"`) })
		return []string{"--registry", peer.url()}
	})
}

func TestRestoreStopsWhereItWouldDoHarm(t *testing.T) {
	t.Parallel()
	i := start(t, settings{})
	WriteFile(t, i.dir, "stale.json", i.get(claim.DocumentPath).body)
	WriteFile(t, i.dir, "other.json", Document(NewIssuer("other.test", "")))
	i.ok("rotate", "--wait")
	i.awaitStandby()
	i.signMany(600)
	i.backUp()
	whole := Must(os.ReadFile(i.path("backup.age")))(t)
	Contains(t, i.exits(2, "", "backup", "-r", "age1", "mir-keyd.toml"), "is no backup")
	Contains(t, i.exits(2, "", "backup", "plain.age"), "--recipient")
	i.loseTheDisk()
	Contains(t, i.exits(1, "", restoreWith()...), "would be published again", "--keys", "--force")
	again := []string{"backup", "-r", Must(age.GenerateX25519Identity())(t).Recipient().String(), "backup.age"}
	Contains(t, i.exits(1, "", again...), "no installation")
	i.launch() // as systemd would, before anyone has noticed
	Contains(t, i.exits(1, "", again...), "another's backup")
	i.loseTheDisk()

	Contains(t, i.exits(1, "", restoreWith("--keys", "stale.json")...), "older than the backup")
	Contains(t, i.exits(1, "", restoreWith("--keys", "other.json")...), "shares no key")
	WriteFile(t, i.dir, "backup.age", whole[:len(whole)-1])
	Contains(t, i.exits(1, "", restoreWith("--force")...), "damaged or cut short")

	WriteFile(t, i.dir, "backup.age", whole)
	i.database = PostgresURL(t)
	i.writeConfig()
	Contains(t, i.ok(restoreWith("--force", "--drop-tokens")...), "600 claims", "repeat any later revocation")
	Equal(t, "keys", i.states(), "retiring retiring retiring next next")
	i.launch().sign(event).want(401)
}

func TestRevokeAllReachesTheKeysOfTheHostBeforeARestore(t *testing.T) {
	t.Parallel()
	i := start(t, settings{})
	i.ok("rotate", "--wait")
	theft := time.Now().Format(time.RFC3339Nano)
	i.ok("keys", "import", WriteFile(t, i.dir, "foreign.json", Document(NewIssuer(i.domain, "foreign"))))
	i.awaitStandby()
	i.backUp()
	i.ok("rotate", "--wait")
	newest := i.keys()[4]
	Eventually(t, "it is served", func() bool {
		return strings.Contains(i.get(claim.DocumentPath).body, newest.Fingerprint)
	})
	WriteFile(t, i.dir, "saved.json", i.get(claim.DocumentPath).body)
	i.loseTheDisk()
	Contains(t, i.ok(restoreWith("--keys", "saved.json")...), "lost: tokens", "lost: idempotency keys", "--all --at")

	withoutAt := run(i.serve().command("revoke", "--all", "--yes"), "")
	Contains(t, withoutAt.stderr, newest.Fingerprint[:8]+" is still valid", "--at TIME")
	withAt := run(i.command("revoke", "--all", "--at", theft), "y\n")
	Contains(t, withAt.stderr, "retired or adopted by a restore")
	Equal(t, "still warns", strings.Contains(withAt.stderr, "is still valid"), false)
	Equal(t, "only the imported key and the one from before the theft are left",
		i.states(), "retiring retiring "+strings.Repeat("revoked ", 7)+"active next")
}
