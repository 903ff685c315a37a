package e2e

import (
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/audit"
	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func (i *install) changes(flags ...string) []audit.Entry {
	return decode[[]audit.Entry](i.t, i.ok(append([]string{"audit", "--json"}, flags...)...))
}

// changesMade returns the actions that do adds to the list.
func (i *install) changesMade(do func()) string {
	before := len(i.changes())
	do()
	var actions []string
	for _, e := range i.changes()[before:] {
		actions = append(actions, e.Action)
	}
	return strings.Join(actions, " ")
}

func TestAuditListsEachChangeAndNothingElse(t *testing.T) {
	t.Parallel()
	i := newInstall(t, settings{})
	Contains(t, i.exits(1, "", "audit"), "no installation")
	refuser := start(t, settings{domain: "-", resolver: i.dns})
	i.tail = forwardTo(refuser.url()) + "\n" + inFolder(t).section("local")
	i.writeConfig()
	claims := i.serve().signMany(2)
	Eventually(t, "they are set aside", func() bool { return strings.Count(i.ok("forward", "list"), "claim_") == 2 })
	Contains(t, i.ok("audit"), "key.created", "key.activated", i.activeKey().Fingerprint)
	Equal(t, "sightings are listed", strings.Contains(i.ok("audit"), "key.seen"), false)

	expect := func(want string, do func()) { t.Helper(); Equal(t, "changes", i.changesMade(do), want) }
	command := func(args ...string) func() { return func() { i.ok(args...) } }
	expect("", func() {
		i.process.Stop(syscall.SIGTERM)
		i.serve().ok("sync")
		i.ok("mirror", "drop")
	})
	expect("forward.dropped", command("forward", "drop", claims[0].ClaimID))
	expect("forward.retried", command("forward", "retry"))
	expect("forward.rewound", command("forward", "rewind"))
	expect("replica.repaired", command("replica", "repair"))
	expect("key.rotated key.activated key.created", command("rotate", "--wait"))
	expect("master-key.rotated", command("master-key", "rotate"))
	expect("settings.refused", func() {
		i.top = "no_such_setting = 1"
		i.refuseReload()
		i.top = ""
		i.writeConfig()
	})
	i.registry = "rate_limit = 5"
	expect("settings.reloaded", i.reload)
	Contains(t, i.ok("audit"), "no_such_setting", "changed: registry\n")

	since := time.Now().Format(time.RFC3339Nano)
	revoke := i.command("revoke", i.keys()[0].Fingerprint, "--yes")
	revoke.Env = append(revoke.Env, "USER=mallory", "SUDO_USER=alice")
	Equal(t, "exit code", run(revoke, "").code, 0)
	revoked := i.changes("--since", since, "--domain", "SHOP.test")
	Equal(t, "changes since", len(revoked), 1)
	Equal(t, "action", revoked[0].Action, "key.revoked")
	Equal(t, "user", revoked[0].User, i.changes()[0].User+" (sudo: alice)")
	Equal(t, "of another domain", i.ok("audit", "--json", "--since", since, "--domain", "other.test"), "[]\n")

	kept := i.changes()
	expect("backup.taken", i.backUp)
	i.loseTheDisk()
	i.tail = ""
	i.writeConfig()
	i.ok(restoreWith("--force", "--drop-tokens")...)
	restored := i.changes()
	Equal(t, "the list came back", slices.Equal(restored[:len(kept)], kept), true)
	Contains(t, restored[len(kept)].Detail, "from the backup "+i.path("backup.age"), "--drop-tokens")

	expect("database.moved", func() {
		i.database = PostgresURL(t)
		i.writeConfig()
		i.ok("migrate")
	})
}

func TestAReloadDoesNotWaitForItsNote(t *testing.T) {
	t.Parallel()
	i := start(t, settings{})
	db := OpenDatabase(t, database.Options{Dir: i.path("mir-keyd-data")})
	OK(t, db.Write(t.Context(), func(*database.Tx) error {
		started := time.Now()
		i.reload()
		Equal(t, "it waited", time.Since(started) > 15*time.Second, false)
		return nil
	}))
	Eventually(t, "the note follows", func() bool { return strings.Contains(i.ok("audit"), "settings.reloaded") })
}
