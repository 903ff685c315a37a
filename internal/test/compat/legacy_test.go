//go:build compat

package compat

import (
	"slices"
	"strings"
	"testing"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// legacy is an installation that a release made and left stopped, with all that the release said of it.
type legacy struct {
	*install
	// peer is down, and has yet to get the backlog. refuser takes no claim.
	peer, refuser *install
	backlog       int

	// records are in order of arrival, without the erased one.
	records       []record
	keyed, erased record
	subject       string
	activeKey     string
	revokedKey    string

	scopedToken, revokedToken string

	document   string
	logKey     string
	checkpoint string
	// printed is by command line, and answers by path.
	printed, answers map[string]string
	listings         []listing
	// endCursor is that of a reader who has seen every claim.
	endCursor string
}

// listing is a query, read whole, and the cursor after its first page.
type listing struct {
	path      string
	records   []record
	firstPage int
	cursor    string
}

func newLegacy(t *testing.T, u upgrade) *legacy {
	l := &legacy{install: newInstall(t, u.from, u.newDatabase(t))}
	l.peer = l.newRegistry(u.from, "['shop.test']")
	l.refuser = l.newRegistry(u.from, "[]").serve()
	l.configure()
	l.makeTokens()
	l.serve()
	l.makeHistory()
	l.noteAnswers()
	l.ok(l.lookupArgs("--export", "bundle.json")...)
	l.ok("backup", "--recipient", l.newRecipient(), "backup.age")
	l.stop()
	l.notePrinted()
	return l
}

func (l *legacy) makeTokens() {
	l.token = l.newToken("app")
	l.scopedToken = l.newToken("scoped", "--domain", "shop.test", "--type", "account.*", "--expires", "30d")
	l.revokedToken = l.newToken("revoked")
	l.newToken("partner", "--partner")
	l.ok("token", "revoke", "revoked")
}

func (l *legacy) makeHistory() {
	keyOf := func(r record) string { return decode[signed](l.t, string(r.Claim)).KeyFingerprint }
	l.keyed = l.sign(keyedEvent)
	l.subject = decode[signed](l.t, string(l.keyed.Claim)).Subject
	l.records = append([]record{l.keyed}, l.signMany(600)...) // enough for the stored levels of the log

	l.ok("rotate", "--wait")
	l.erased = l.sign(event)
	l.records = append(l.records, l.signMany(30)...)
	l.peer.serve()
	l.awaitForwarding(l.peer)
	l.awaitForwarding(l.refuser)
	l.peer.stop()
	l.ok("erase", l.erased.ClaimID, "--reason", "asked for")
	l.revokedKey = keyOf(l.erased)
	l.ok("revoke", l.revokedKey, "--yes")

	backlog := l.signMany(20)
	l.ok("rotate", "--wait")
	backlog = append(backlog, l.signMany(10)...)
	l.activeKey = keyOf(backlog[len(backlog)-1])
	l.backlog = len(backlog)
	l.records = append(l.records, backlog...)
	l.awaitStandby()
	l.awaitForwarding(l.refuser)
	Equal(l.t, "the backlog", l.forwarding(l.peer).Backlog, l.backlog)
}

func (l *legacy) noteAnswers() {
	l.document = l.saveKeys()
	l.logKey = decode[struct{ VerifierKey string }](l.t, l.get("/v1/log").want(200)).VerifierKey
	l.checkpoint = l.get("/v1/log/checkpoint").want(200)
	l.answers = map[string]string{}
	for _, path := range []string{
		"/v1/token",
		"/v1/hints?domain=shop.test",
		"/v1/subjects/" + l.subject + "/summary",
		"/v1/domains/shop.test",
		"/v1/keys/" + l.revokedKey,
		"/v1/claims/" + l.keyed.ClaimID + "/proof",
		"/v1/claims/" + l.records[610].ClaimID + "/status", // under the revoked key
	} {
		l.answers[path] = l.get(path).want(200)
	}
	for _, path := range []string{
		byArrival,
		byArrival + "&after=2024-03-15&before=2024-10-15",
		"/v1/claims?domain=shop.test&limit=200",
		"/v1/claims?type=account.created&order=timestamp:asc&limit=200",
		"/v1/subjects/" + l.subject + "/claims?limit=50",
	} {
		first := decode[page](l.t, l.get(path).want(200))
		Equal(l.t, path+" has a second page", first.Pagination.HasMore, true)
		l.listings = append(l.listings, listing{path, l.all(path), len(first.Data), first.Pagination.Cursor})
	}
	stored, cursor := l.list(byArrival, "")
	l.sameRecords("what the release stored", stored, l.records)
	l.endCursor = cursor
}

var (
	// keptByRestore are the commands whose output a restore does not change.
	keptByRestore = []string{"token list", "erase --list", "forward list"}
	keptByUpgrade = slices.Concat(keptByRestore, []string{"keys list", "keys history"})
)

func (l *legacy) notePrinted() {
	l.printed = map[string]string{}
	for _, line := range keptByUpgrade {
		l.printed[line] = l.ok(strings.Fields(line + " --json")...)
		Contains(l.t, l.printed[line], "[{")
	}
}

// lookupArgs pins mir.json, since DNS no longer has the revoked key.
func (l *legacy) lookupArgs(more ...string) []string {
	args := []string{"lookup", "--registry", l.url(), "--subject", l.subject, "--domain", "shop.test"}
	return slices.Concat(args, []string{"--keys", "mir.json"}, more)
}
