//go:build compat

package compat

import (
	"encoding/hex"
	"fmt"
	"strings"
	"testing"
	"time"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// addTour uses every route and command of a tree once, on an installation that leaves few lists empty.
func (s surface) addTour(t *testing.T, tr tree) {
	i := newInstall(t, tr, "")
	refuser := i.newRegistry(tr, "[]").serve()
	i.tail += fmt.Sprintf("[[mirror]]\nurl = %q\ndomains = ['partner.test']\n", refuser.url())
	i.token = i.configure().newToken("app")
	records := i.serve().signMany(3)
	i.awaitStandby()
	i.awaitForwarding(refuser)
	i.saveKeys()
	if s["command mir-keyd claims retract"] {
		i.token = strings.TrimSpace(run(i.command("token", "create", "almighty", "--retract")).stdout)
	}
	s.addRoutes(i, records[0])
	s.addMetrics(i)

	// show passes over a command that the tree does not have. Some report a fault by their exit code, so that is free.
	show := func(i *install, command string, args ...string) {
		name := "mir-keyd " + command
		if !s["command "+name] {
			return
		}
		r := run(i.command(append(strings.Fields(command+" --json"), args...)...))
		if r.stdout == "" {
			t.Logf("%s of %s printed no result: %s", name, tr.name, r.stderr)
		}
		for line := range strings.Lines(r.stdout) {
			s.add("JSON from %s", name)
			s.addMembers(t, name, line)
		}
	}
	sample := decode[signed](t, string(records[0].Claim))
	seed := hex.EncodeToString(NewIssuer("shop.test", "imported").Private.Seed())

	show(i, "version")
	show(i, "config check")
	show(i, "status")
	show(i, "doctor")
	show(i, "sync")
	show(i, "token create", "other", "--expires", "30d")
	show(i, "token list")
	show(i, "token revoke", "other")
	show(i, "subject", "--user-id", "u-0")
	show(i, "sign", "--type", "account.created", "--user-id", "u-0")
	show(i, "sign", "--type", "account.created", "--user-id", "u-0", "--records")
	show(i, "lookup", "--registry", i.url(), "--registry", refuser.url(), "--subject", sample.Subject)
	show(i, "verify", WriteFile(t, i.dir, "claim.json", string(records[0].Claim)))
	show(i, "forward list")
	show(i, "forward drop")
	show(i, "forward retry")
	show(i, "forward rewind")
	show(i, "mirror list")
	show(i, "mirror drop")
	show(i, "mirror retry")
	show(i, "mirror rewind")
	show(i, "claims retract", records[2].ClaimID, "--reason", "wrong", "--yes")
	show(i, "claims list", "--token", "app")
	show(i, "claims resign", "--token", "app", "--dry-run")
	show(i, "erase", records[1].ClaimID, "--reason", "asked")
	show(i, "erase", "--list")
	show(i, "erasure send", records[1].ClaimID)
	if s["command mir-keyd erasure list"] {
		show(i, "erase", records[2].ClaimID, "--reason", "asked", "--pass-on")
	}
	show(i, "erasure list", "out-1")
	show(i, "erasure retry")
	show(i, "erasure drop")
	show(i, "erasure honour", "--domain", "partner.test")
	show(i, "erasure decline", "--domain", "partner.test")
	show(i, "rotate", "--wait")
	show(i, "revoke", sample.KeyFingerprint, "--yes")
	show(i, "keys import", WriteFile(t, i.dir, "seed", seed))
	show(i, "keys prune", "--before", time.Now().Add(time.Minute).Format(time.RFC3339), "--dry-run")
	show(i, "keys list")
	show(i, "keys history")
	show(i, "certificate list")
	show(i, "master-key rotate")
	show(i, "audit")
	show(i, "backup", "--recipient", i.newRecipient(), "backup.age")
	i.stop()
	refuser.stop()
	show(i, "migrate", "--to", PostgresURL(t))

	if s["command mir-keyd certificate replace"] {
		withACME := newInstall(t, tr, "")
		const acme = "[public]\nlisten = '127.0.0.1:1'\nhostname = 'shop.test'\nacme.directory = 'https://127.0.0.1:1/dir'"
		settings := WriteFile(t, withACME.dir, "acme.toml", acme)
		withACME.ok("token", "create", "app", "--config", settings)
		show(withACME, "certificate replace", "--dry-run", "--config", settings)
	}

	fresh := newInstall(t, tr, "")
	show(fresh, "init", "--config", "init.toml", "--domain", "shop.test", "--behind-proxy")
	told := newInstall(t, tr, "")
	told.tail = "[[notify]]\ncommand = ['true']\n"
	show(told.configure(), "notify test")
	show(fresh.configure(), "restore", "--identity", i.path("identity"), "--force", i.path("backup.age"))

	if !s["command mir-keyd replica check"] { // such a tree would refuse the section
		return
	}
	kept := newInstall(t, tr, "")
	url := "file://" + t.TempDir()
	kept.tail = fmt.Sprintf("[[replica]]\nurl = %q\nrecipients = [%q]\n", url, kept.newRecipient())
	kept.token = kept.configure().newToken("app")
	kept.serve().signMany(3)
	s.addMetrics(kept)
	show(kept, "status")
	kept.stop()
	show(kept, "replica check", "--identity", "identity")
	show(kept, "replica repair")
	show(newInstall(t, tr, "").configure(), "restore", "--identity", kept.path("identity"), "--replica", url)
}

// Whoever adds a command adds it to the tour, so that a release needs nothing but its line.
func TestTheTourShowsEveryCommand(t *testing.T) {
	t.Parallel()
	s := today.surface(t)
	isGroup := func(command string) bool {
		for line := range s {
			if strings.HasPrefix(line, command+" ") {
				return true
			}
		}
		return false
	}
	for line := range s {
		name, isCommand := strings.CutPrefix(line, "command ")
		hasNoResult := name == "mir-keyd serve" || strings.HasPrefix(name, "mir-keyd completion")
		if isCommand && !isGroup(line) && !hasNoResult && !s["JSON from "+name] {
			t.Errorf("the tour got no JSON from %s; add a line to addTour", name)
		}
	}
}
