package mirror

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/registry"
	"github.com/mir-keyd/mir-keyd/verifier"
)

func TestMain(m *testing.M) { os.Exit(Run(m)) }

// pair is a mirror and its source, which has nothing but a listing.
type pair struct {
	*Mirror
	t     *testing.T
	clock *Clock
	// The issuer's DNS has only the current key.
	current, old Issuer
	siteDown     bool

	// records are the source's. An erased one is "".
	records  []string
	pageSize int
	pages    int
	onPage   func()
}

func newPair(t *testing.T, options database.Options) *pair {
	p := &pair{t: t, clock: NewClock(), pageSize: 3, onPage: func() {}}
	p.current = NewIssuer("shop.example", "")
	p.old = NewIssuer("shop.example", "old")
	routes := http.NewServeMux()
	routes.HandleFunc("GET /v1/claims", p.list)
	source := httptest.NewServer(routes)
	t.Cleanup(source.Close)

	db := OpenDatabase(t, options)
	service := registry.Options{Source: p, Own: func(string) *registry.OwnKeys { return nil }}
	p.Mirror = &Mirror{
		Settings: config.Mirror{URL: source.URL, Domains: []string{"shop.example"}},
		DB:       db,
		Registry: registry.NewService(registry.NewLedger(db, p.clock.Now), service),
		Log:      slog.New(slog.DiscardHandler),
		Now:      p.clock.Now,
		explain:  func(err error) error { return err },
	}
	return p
}

func (p *pair) Lookup(context.Context, string) (verifier.KeySet, error) {
	if p.siteDown {
		return verifier.KeySet{Keys: []claim.Key{p.current.Key}, Channel: verifier.DNS, TTL: time.Hour}, nil
	}
	return verifier.KeySet{Keys: []claim.Key{p.current.Key, p.old.Key}, Channel: verifier.HTTPS, TTL: time.Hour}, nil
}

func (p *pair) list(w http.ResponseWriter, r *http.Request) {
	p.pages++
	p.onPage()
	at, _ := strconv.Atoi(r.FormValue("cursor"))
	limit, _ := strconv.Atoi(r.FormValue("limit"))
	var page []string
	for ; at < len(p.records) && len(page) < min(limit, p.pageSize); at++ {
		if p.records[at] != "" {
			page = append(page, p.records[at])
		}
	}
	const format = `{"data":[%s],"pagination":{"cursor":"%d","hasMore":%t}}`
	fmt.Fprintf(w, format, strings.Join(page, ","), at, at < len(p.records))
}

func (p *pair) add(issuer Issuer, count int, ahead time.Duration) {
	for range count {
		metadata := fmt.Appendf(nil, `{"n":%d}`, len(p.records))
		c := issuer.Sign(p.t, claim.Event{Time: p.clock.Now().Add(ahead), Metadata: metadata})
		p.records = append(p.records, fmt.Sprintf(`{"claimId":"x","claim":%s}`, c.JSON()))
	}
}

func (p *pair) status() Status {
	return Must(Statuses(p.t.Context(), p.DB, []config.Mirror{p.Settings}))(p.t)[0]
}

// after lets time pass, catches up, and says how things stand.
func (p *pair) after(d time.Duration) string {
	p.clock.Advance(d)
	p.pages = 0
	for more := true; more; {
		more, _ = p.catchUp(p.t.Context(), client.New(p.Settings.URL, client.Options{Tries: 1}))
	}
	s := p.status()
	stored := Must(p.Registry.Ledger.Size(p.t.Context()))(p.t)
	counts := fmt.Sprintf("stored=%d skipped=%d retrying=%d", stored, s.Skipped, s.Retrying)
	return strings.TrimSpace(counts + " " + s.Failure)
}

func TestNoClaimHoldsUpLaterOnes(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		p := newPair(t, options)
		p.siteDown = true
		p.add(p.old, 12, 0)
		p.add(p.current, 1, 2*time.Hour)
		p.add(NewIssuer("shop.example", "unknown"), 1, 0)
		p.records = append(p.records, `42`, `{"claimId":"a\u0000","claim":"text"}`, `{"claim":{"a":tru}}`,
			`{"claimId":"big","claim":{"a":"`+strings.Repeat("]", 1<<17)+`"}}`)
		p.add(p.current, 1, 0)
		Equal(t, "during the outage", p.after(0), "stored=1 skipped=3 retrying=14")
		p.after(time.Minute)
		Equal(t, "pages read: the end, and one for each key or claim", p.pages <= 4, true)

		p.records[4] = ""
		p.siteDown = false
		p.pageSize = 2
		Equal(t, "after it, less the erased one", p.after(time.Minute), "stored=12 skipped=4 retrying=2")
		Equal(t, "a day later", p.after(24*time.Hour), "stored=13 skipped=4 retrying=0")
		Equal(t, "needs attention", p.status().NeedsAttention(), false)

		f := All([]config.Mirror{p.Settings})[0]
		Equal(t, "queued", Must(f.Retry(t.Context(), p.DB, "big"))(t), 1)
		Equal(t, "refused again", p.after(time.Hour), "stored=13 skipped=4 retrying=0")
		Equal(t, "dropped", Must(f.Drop(t.Context(), p.DB, ""))(t), 4)
		Equal(t, "still counted", p.after(0), "stored=13 skipped=4 retrying=0")
		Equal(t, "examples", len(p.status().Examples), 0)
	})
}

func TestOnePageSurvivesAnyRecord(t *testing.T) {
	for _, record := range []string{
		`{"claim":` + strings.Repeat("[", 20_000) + strings.Repeat("]", 20_000) + `}`,
		`{"claimId":7,"claim":{"a":"\"}"}}`,
		`null`,
	} {
		p := newPair(t, database.Options{Dir: t.TempDir()})
		p.records = []string{record}
		p.add(p.current, 1, 0)
		Equal(t, record[:4], p.after(0), "stored=1 skipped=1 retrying=0")
	}
}

func TestAPageThatIsTooLargeIsReadInParts(t *testing.T) {
	p := newPair(t, database.Options{Dir: t.TempDir()})
	p.pageSize = 200
	for i := range 52 {
		p.records = append(p.records, fmt.Sprintf(`{"claimId":"%d","claim":"%s"}`, i, strings.Repeat("x", 640<<10)))
	}
	p.add(p.current, 1, 0)
	Equal(t, "state", p.after(0), "stored=1 skipped=52 retrying=0")
}

func TestAClaimWithoutAVerdictNeedsAttentionAfterAnHour(t *testing.T) {
	p := newPair(t, database.Options{Dir: t.TempDir()})
	p.siteDown = true
	p.add(p.old, 1, 0)
	p.after(0)
	Equal(t, "at first", p.status().NeedsAttention(), false)
	Must(Rewind(t.Context(), p.DB))(t)
	p.after(-2 * time.Hour)
	Equal(t, "later", p.status().NeedsAttention(), true)
}

func TestARewindIsNotLostToTheFirstStep(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		p := newPair(t, options)
		p.add(p.current, 1, 0)
		p.onPage = func() { _, _ = Rewind(t.Context(), p.DB) }
		p.after(0)
		Equal(t, "the cursor", Must(database.Value[string](t.Context(), p.DB, "SELECT position FROM mirrors"))(t), "")
	})
}

func TestAFailedSaveBetweenPagesShows(t *testing.T) {
	p := newPair(t, database.Options{Dir: t.TempDir()})
	p.add(p.current, 7, 0)
	const trigger = `CREATE TRIGGER stuck BEFORE UPDATE OF position ON mirrors WHEN NEW.position = '6'
		BEGIN SELECT RAISE(ABORT, 'no room'); END`
	Must(p.DB.Exec(t.Context(), trigger))(t)
	Contains(t, p.after(0), "saving the cursor", "no room")
	Must(p.DB.Exec(t.Context(), "DROP TRIGGER stuck"))(t)
	Equal(t, "afterwards", p.after(0), "stored=7 skipped=0 retrying=0")
}

func TestAFullListOnlyCountsAndLosesNoUndecidedClaim(t *testing.T) {
	p := newPair(t, database.Options{Dir: t.TempDir()})
	const fill = `WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ?)
		INSERT INTO mirror_refusals SELECT ?, 'shop.example', i, '', 'X', '', '', 1, 1, 0 FROM n`
	Must(p.DB.Exec(t.Context(), fill, maxSetAside, p.Settings.URL))(t)
	p.siteDown = true
	p.records = []string{"1", "2", "3"}
	p.add(p.old, 1, 0)
	Contains(t, p.after(0), "stored=0 skipped=100003 retrying=0", "no more fit")
}
