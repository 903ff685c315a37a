//go:build compat

package compat

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/transparency-dev/merkle/proof"
	"github.com/transparency-dev/merkle/rfc6962"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestAReleasedInstallationOpensWhole(t *testing.T) {
	eachUpgrade(t, func(t *testing.T, u upgrade) {
		l := newLegacy(t, u)
		l.program = u.to.program(t)
		l.checkUpgraded()
		l.checkReleasedClients(u.from)
		l.checkBackup(u)
	})
}

// checkUpgraded starts the daemon, and holds it to all that the release said.
func (l *legacy) checkUpgraded() {
	l.checkPrinted(l.install, keptByUpgrade)
	l.serve()
	stillSays(l.t, "mir.json", l.saveKeys(), l.document)
	for path, answer := range l.answers {
		stillSays(l.t, path, l.get(path).want(200), answer)
	}
	l.checkLedger(l.install)
	l.checkBacklog()

	fresh := l.checkSigning(l.install)
	Equal(l.t, "the key that signs", decode[signed](l.t, string(fresh.Claim)).KeyFingerprint, l.activeKey)
	since, _ := l.list(byArrival, l.endCursor)
	l.sameRecords("what arrived after the old cursor", since, []record{fresh})
	l.checkLogGrew()
	l.checkBundle()
}

func (l *legacy) checkPrinted(i *install, lines []string) {
	for _, line := range lines {
		stillSays(l.t, line, i.ok(strings.Fields(line+" --json")...), l.printed[line])
	}
}

func (l *legacy) checkLedger(i *install) {
	for _, old := range l.listings {
		l.sameRecords(old.path, i.all(old.path), old.records)
		rest, _ := i.list(old.path, old.cursor)
		l.sameRecords(old.path+" from the old cursor", rest, old.records[old.firstPage:])
	}
	for _, r := range l.records {
		found := decode[record](l.t, i.get("/v1/claims/"+r.ClaimID).want(200))
		l.sameRecords("by ID", []record{found}, []record{r})
	}
	i.get("/v1/claims/" + l.erased.ClaimID).want(410)
	i.post("/v1/claims", string(l.erased.Claim)).want(410)
	i.post("/v1/claims", string(l.keyed.Claim)).want(200)
}

func (l *legacy) checkBacklog() {
	Equal(l.t, "the backlog", l.forwarding(l.peer).Backlog, l.backlog)
	l.peer.serve()
	l.awaitForwarding(l.peer)
	want := append(ids(l.records), l.erased.ClaimID) // the peer had it before the erasure
	got := ids(l.peer.all(byArrival))
	slices.Sort(want)
	slices.Sort(got)
	Equal(l.t, "the peer has every claim", slices.Equal(got, want), true)
}

// checkSigning tries the old tokens and idempotency key, and returns the one claim that it adds.
func (l *legacy) checkSigning(i *install) record {
	retried := decode[record](l.t, i.post("/v1/sign", keyedEvent).want(200))
	l.sameRecords("a retry", []record{retried}, []record{l.keyed})
	i.post("/v1/sign", strings.Replace(keyedEvent, `"n":1`, `"n":2`, 1)).want(409)
	send(l.t, "POST", "http://"+i.local+"/v1/sign", l.revokedToken, event).want(401)
	send(l.t, "POST", "http://"+i.local+"/v1/sign", l.scopedToken, event).want(403)

	fresh := i.sign(event)
	Equal(l.t, "the user's subject", decode[signed](l.t, string(fresh.Claim)).Subject, l.subject)
	return fresh
}

func (l *legacy) checkLogGrew() {
	// lookup asks for a consistency proof only if it has read the checkpoint that the release remembered.
	const asked = `route="GET /v1/log/consistency"`
	Equal(l.t, "a proof was asked for before", strings.Contains(l.get("/metrics").want(200), asked), false)
	l.ok(l.lookupArgs()...)
	Contains(l.t, l.get("/metrics").want(200), asked)

	oldSize, oldRoot := OpenCheckpoint(l.t, l.checkpoint, l.logKey)
	size, root := OpenCheckpoint(l.t, l.get("/v1/log/checkpoint").want(200), l.logKey)
	Equal(l.t, "the log's size", size, oldSize+1)
	path := fmt.Sprintf("/v1/log/consistency?from=%d&to=%d", oldSize, size)
	hashes := decode[struct{ Hashes [][]byte }](l.t, l.get(path).want(200)).Hashes
	OK(l.t, proof.VerifyConsistency(rfc6962.DefaultHasher, oldSize, size, hashes, oldRoot, root))
}

// subjectClaims counts the subject's claims among records.
func (l *legacy) subjectClaims(records []record) (n int) {
	for _, r := range records {
		if decode[signed](l.t, string(r.Claim)).Subject == l.subject {
			n++
		}
	}
	return n
}

func (l *legacy) checkBundle() {
	verdicts := l.ok("verify", "--offline", "--accept-observed", "bundle.json")
	Equal(l.t, "claims accepted from the bundle", strings.Count(verdicts, "ACCEPT"), l.subjectClaims(l.records))
}

func (l *legacy) checkReleasedClients(released tree) {
	listed := output(l.t, exec.Command(released.helper(l.t, "client"), "http://"+l.local, l.url(), l.token))
	stored := l.all(byArrival)
	Equal(l.t, "the released client lists every claim", slices.Equal(strings.Fields(listed), ids(stored)), true)

	reader := *l.install
	reader.program = released.program(l.t)
	found := reader.ok(l.lookupArgs()...)
	Equal(l.t, "claims that the released lookup accepts", strings.Count(found, "ACCEPT"), l.subjectClaims(stored))
	Equal(l.t, "claims that it finds proven", strings.Count(found, "(proven)"), l.subjectClaims(stored))
}

// checkBackup loses the machine, and restores the release's backup on another.
func (l *legacy) checkBackup(u upgrade) {
	l.stop()
	i := newInstall(l.t, u.to, u.newDatabase(l.t))
	i.tail = l.tail
	i.token = l.token
	i.configure()
	restore := []string{"restore", "--identity", l.path("identity"), "--keys", l.path("mir.json")}

	whole := Must(os.ReadFile(l.path("backup.age")))(l.t)
	cut := WriteFile(l.t, i.dir, "cut.age", whole[:len(whole)-1])
	Contains(l.t, run(i.command(append(restore, cut)...)).stderr, "damaged or cut short")
	for _, table := range []string{"secrets", "claims", "tokens", "keys"} {
		Equal(l.t, "rows that a failed restore left in "+table, len(i.query("SELECT 1 FROM "+table)), 0)
	}

	i.ok(append(restore, l.path("backup.age"))...)
	l.checkPrinted(i, keptByRestore)
	l.checkLedger(i.serve())
	l.checkSigning(i)

	type key struct{ Fingerprint, State string }
	keys := decode[[]key](l.t, i.ok("keys", "list", "--json"))
	Equal(l.t, "the revoked key stays so", slices.Contains(keys, key{l.revokedKey, "revoked"}), true)
	i.saveKeys()
	var claims strings.Builder
	for _, r := range i.all(byArrival) {
		claims.WriteString(string(r.Claim) + "\n")
	}
	i.ok("verify", "--domain", "shop.test", "--keys", "mir.json", WriteFile(l.t, i.dir, "claims", claims.String()))
}
