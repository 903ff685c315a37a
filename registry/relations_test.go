package registry

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/protocol/retraction"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/internal/trail"
	"github.com/mir-keyd/mir-keyd/verifier"
)

var newKey = NewIssuer(shop.Domain, "new")

func sale(n int) claim.Event {
	return claim.Event{Time: epoch.Add(time.Duration(n/2) * time.Hour), Metadata: fmt.Appendf(nil, `{"n":%d}`, n)}
}

func retractionOf(t testing.TB, by Issuer, c *claim.Claim, reason string) *claim.Claim {
	metadata := Must(retraction.Notice{SigHash: c.SigHash(), Reason: reason}.Metadata())(t)
	return by.Sign(t, claim.Event{Type: retraction.Type(by.Domain), Time: epoch, Metadata: metadata})
}

// withKeys returns a registry that takes the keys of shop from the map.
func withKeys(t *testing.T, options database.Options, keys map[string]claim.Key) *Service {
	s := newService(t, options, time.Now, nil)
	for _, issuer := range []Issuer{shop, newKey} {
		keys[issuer.Key.Public.Fingerprint()] = issuer.Key
	}
	s.Own = func(string) *OwnKeys { return &OwnKeys{Published: keys, Channel: verifier.HTTPS} }
	return s
}

func standing(t *testing.T, s *Service, c *claim.Claim) string {
	t.Helper()
	return get(t, s, "/v1/claims/"+c.ID()+"/status", 200)
}

func TestRetractionsAndCopiesShowInStandingAndSummary(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		keys := map[string]claim.Key{}
		s := withKeys(t, options, keys)
		var sales []*claim.Claim
		for n := range 6 { // each shares its instant with another
			sales = append(sales, shop.Sign(t, sale(n)))
		}
		early, late := retractionOf(t, newKey, sales[0], "<early>"), retractionOf(t, shop, sales[1], "late")
		copied := newKey.Sign(t, sale(2))
		add(t, s.Ledger, entry(early), entry(copied))
		Contains(t, call(s, http.MethodPost, "/v1/verify", sales[0].JSON()).Body.String(), "ACCEPT", "retracted it with "+early.ID())
		for _, c := range sales {
			add(t, s.Ledger, entry(c))
		}
		theft := time.Now()
		add(t, s.Ledger, entry(late), entry(retractionOf(t, NewIssuer("other.example", ""), sales[3], "not ours")))

		Contains(t, standing(t, s, sales[0]), `"retracted":{"claimId":"`+early.ID()+`","reason":"<early>","at":"2026-01-01T00:00:00Z"}`)
		Contains(t, standing(t, s, sales[1]), `"reason":"late"`)
		Contains(t, standing(t, s, sales[3]), `"retracted":null,"supersededBy":null`)
		summary := "/v1/subjects/" + Subject + "/summary"
		Contains(t, get(t, s, summary, 200), `"total":4,"firstSeen":"2026-01-01T01:00:00Z"`,
			`"byType":{"mir.transaction.completed":4}`, `"retracted":2,"superseded":1`)

		revoked := shop.Key
		revoked.Expires = theft
		keys[revoked.Public.Fingerprint()] = revoked
		Contains(t, standing(t, s, sales[1]), `"retracted":null`)
		Contains(t, standing(t, s, sales[2]), `"supersededBy":"`+copied.ID()+`"`)
		Contains(t, standing(t, s, copied), `"supersededBy":null`)
		Contains(t, get(t, s, summary, 200), `"total":5`, `"retracted":1,"superseded":1`)
		Contains(t, get(t, s, summary+"?type=shop.example:claim.retracted", 200), `"total":2`)

		add(t, s.Ledger, entry(retractionOf(t, newKey, sales[2], "the original")))
		ids := fmt.Sprintf(`{"claimIds":[%q,%[1]q]}`, copied.ID())
		both := call(s, http.MethodPost, "/v1/claims/status", []byte(ids)).Body.String()
		Equal(t, "retracted copies", strings.Count(both, `"reason":"the original"`), 2)
		Equal(t, "superseded by themselves", strings.Count(both, `"supersededBy":null`), 2)
		Contains(t, get(t, s, summary, 200), `"total":4`, `"retracted":2,"superseded":1`)
	})
}

func TestASummaryFindsARetractionOfALoneClaim(t *testing.T) {
	s := withKeys(t, database.Options{Dir: t.TempDir()}, map[string]claim.Key{})
	for n := range 4 {
		c := shop.Sign(t, sale(2+2*n))
		add(t, s.Ledger, entry(c))
		if n < 3 {
			add(t, s.Ledger, entry(retractionOf(t, shop, c, "wrong")))
		}
	}
	summary := "/v1/subjects/" + Subject + "/summary"
	Contains(t, get(t, s, summary, 200), `"total":1`, `"retracted":3`)
	Contains(t, get(t, s, summary+"?since=2026-01-01T03:00:00Z", 200), `"total":1`, `"retracted":1`)
}

func TestOnlyOneOfTwoRacingRetractionsIsStored(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		l := NewLedger(OpenDatabase(t, options), time.Now)
		c := shop.Sign(t, sale(0))
		add(t, l, entry(c))
		once := func(reason string, size int64) Entry {
			e := entry(retractionOf(t, shop, c, reason))
			e.UnlessRetractedAfter = size
			return e
		}
		outcomes := add(t, l, once("first", 1), once("in the same commit", 1))
		OK(t, outcomes[0].Err)
		Equal(t, "in the same commit", outcomes[1].Err, ErrOvertaken)
		Equal(t, "in the next", add(t, l, once("later", 1))[0].Err, ErrOvertaken)
		OK(t, add(t, l, once("knowing of the first", 2))[0].Err)
	})
}

func TestRetractionsThatAnOlderReleaseStoredAreFound(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		s := withKeys(t, options, map[string]claim.Key{})
		c := shop.Sign(t, sale(0))
		add(t, s.Ledger, entry(c), entry(retractionOf(t, shop, c, "wrong")))
		for _, undo := range []string{"UPDATE claims SET asker = 0", "DELETE FROM asked", "DELETE FROM retractions"} {
			Must(s.Ledger.db.Exec(t.Context(), undo))(t)
		}
		Contains(t, standing(t, s, c), `"retracted":null`)
		OK(t, s.Ledger.CatchUp(t.Context(), func(int64, int64) {}))
		Contains(t, standing(t, s, c), `"reason":"wrong"`)
		s.Ledger.db.CountChanges(func(table, _ string) bool { t.Errorf("a second run wrote %s", table); return false })
		OK(t, s.Ledger.CatchUp(t.Context(), func(int64, int64) {}))
	})
}

func TestACopyOfTheLedgerKeepsTheTrailAndTheRetractions(t *testing.T) {
	original, restored := freshLedger(t), freshLedger(t)
	entries := numbered(t, 0, 4)
	entries = append(entries, entry(retractionOf(t, shop, entries[0].Claim, "wrong")))
	for i, asker := range []trail.Asker{101, -101, 102, trail.SignCommand} {
		entries[i].Asker = asker
	}
	add(t, original, entries...)
	Must(original.Erase(t.Context(), entries[2].Claim.ID(), "asked"))(t)
	stretches, _ := copyAfter(t, original, End{}, 1)
	OK(t, load(t, restored, stretches...))

	Equal(t, "askers", rowsOf(t, restored, "SELECT asker FROM claims ORDER BY seq"), "101\n-101\n102\n2\n1\n")
	for _, query := range []string{"SELECT * FROM asked", "SELECT * FROM retractions"} {
		Equal(t, query, rowsOf(t, restored, query), rowsOf(t, original, query))
	}
}

func TestErasureLeavesNothingThatConfirmsAGuess(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		l := NewLedger(OpenDatabase(t, options), time.Now)
		kept := shop.Sign(t, sale(0))
		erased := retractionOf(t, shop, kept, "wrong")
		add(t, l, underKey(entry(kept), "kept"), underKey(entry(erased), "erased"))
		Must(l.Erase(t.Context(), erased.ID(), "asked"))(t)
		blank := Must(database.All(t.Context(), l.db, database.Column[int64], "SELECT seq FROM idempotency WHERE request = ?", make([]byte, 32)))(t)
		Equal(t, "requests that are forgotten", fmt.Sprint(blank), "[2]")
	})
}

func TestARetractionThatTheReplicaLacksIsNotShown(t *testing.T) {
	s := withKeys(t, database.Options{Dir: t.TempDir()}, map[string]claim.Key{})
	c := shop.Sign(t, sale(0))
	add(t, s.Ledger, entry(c), entry(retractionOf(t, shop, c, "wrong")), entry(newKey.Sign(t, sale(0))))
	s.Ledger.AcknowledgeAfter(&fakeReplica{holds: 1})
	Contains(t, standing(t, s, c), `"retracted":null,"supersededBy":null`)
}
