package registry

import (
	"fmt"
	"testing"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestNothingVouchesForAClaimThatTheStandbyLacks(t *testing.T) {
	primary := StartPostgres(t)
	s := newService(t, database.Options{URL: primary.NewDatabase(t)}, time.Now, newSites())
	primary.Set(t, "synchronous_standby_names", "absent")
	// cutShort cancels the wait for the standby that do must come to.
	cutShort := func(do func() int) int {
		const waiting = "FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
		status := make(chan int, 1)
		go func() { status <- do() }()
		primary.Await(t, "EXISTS (SELECT "+waiting+")")
		primary.Exec(t, "SELECT pg_cancel_backend(pid) "+waiting)
		return <-status
	}
	entries := numbered(t, 0, 1)
	cutShort(func() int {
		_, _ = s.Ledger.Append(t.Context(), entries)
		return 0
	})
	Equal(t, "claims that can be read", Must(s.Ledger.Size(t.Context()))(t), 1)

	checkpoint := func() int { return call(s, "GET", "/v1/log/checkpoint", nil).Code }
	resend := func() int { return post(s, entries[0].Text).Code } // its domain is down, so no commit answers
	Equal(t, "a checkpoint", cutShort(checkpoint), 503)
	Equal(t, "the claim again", cutShort(resend), 503)
	primary.Set(t, "synchronous_standby_names", "")
	Equal(t, "both, afterwards", fmt.Sprint(checkpoint(), resend()), "200 200")
}

// An asynchronous standby lacks the last claim, and another daemon has stored another in its place.
func TestTheWriterNoticesThatItsLastClaimWasTakenBack(t *testing.T) {
	clock, db := NewClock(), OpenDatabase(t, database.Options{Dir: t.TempDir()})
	l := NewLedger(db, clock.Now)
	add(t, l, entry(shop.Sign(t, claim.Event{Type: "mir.lost.one"})))
	Must(db.Exec(t.Context(), "DELETE FROM claims; DELETE FROM streams"))(t)
	clock.Advance(time.Second)
	other := add(t, NewLedger(db, clock.Now), numbered(t, 0, 1)...)[0].Record

	ours := add(t, l, entry(shop.Sign(t, claim.Event{Type: "mir.lost.one", Time: epoch})))[0].Record
	Equal(t, "the root", l.frontier.roots[0], tlog.NodeHash(other.leafHash(other.contentHash), ours.leafHash(ours.contentHash)))
	seqs, _ := walk(t, l, "type=lost.one")
	Equal(t, "claims of its type", fmt.Sprint(seqs), "[2]")
}

// After a failover a forwarder sends its claims again, so the last may come to stand where it stood.
func TestAReaderNoticesThatTheClaimsBeforeAnEqualOneWereReplaced(t *testing.T) {
	clock, db := NewClock(), OpenDatabase(t, database.Options{Dir: t.TempDir()})
	reader, entries := NewLedger(db, clock.Now), numbered(t, 0, 3)
	for _, first := range entries[:2] {
		Must(db.Exec(t.Context(), "DELETE FROM claims"))(t)
		clock.Advance(time.Second)
		add(t, NewLedger(db, clock.Now), first, entries[2])
		Equal(t, "its place", Must(reader.Get(t.Context(), first.Claim.ID()))(t).Seq, 1)
	}
}
