package registry

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestSinceIncludesItsInstant(t *testing.T) {
	s := newService(t, database.Options{Dir: t.TempDir()}, time.Now, nil)
	for _, offset := range []time.Duration{-1, 0, 1, oneDay} {
		add(t, s.Ledger, entry(shop.Sign(t, claim.Event{Time: epoch.Add(offset)})))
	}
	for window, want := range map[string]string{
		"since=2026-01-01&before=2026-01-02": "[2 3]", "since=2025-12-31&before=2026-01-01": "[1]", "since=2026-01-02": "[4]",
		"since=2026-01-01&after=2026-01-01": "[3 4]", "since=2026-01-02&after=2026-01-01": "[4]", "since=0001-01-01": "[1 2 3 4]",
	} {
		for _, order := range []sortOrder{oldestFirst, firstArrival} {
			got, _ := walk(t, s.Ledger, "domain=shop.example&order="+string(order)+"&"+window)
			Equal(t, window, fmt.Sprint(got), want)
		}
	}
	Contains(t, get(t, s, "/v1/subjects/"+Subject+"/summary?since=2026-01-01", 200), `"total":3`)
}

func TestAnEmptyParameterListsNobodyElsesClaims(t *testing.T) {
	s := newService(t, database.Options{Dir: t.TempDir()}, time.Now, nil)
	for path, want := range map[string]string{
		"/v1/claims?domain=shop.example&subject=":     "subject is empty",
		"/v1/claims?domain=shop.example&subject":      "subject is empty",
		"/v1/claims?domain=shop.example&subject=%20":  "subject must be 64 hex digits",
		"/v1/hints?domain=shop.example&subject=":      "subject is empty",
		"/v1/claims?domain=shop.example&key=":         "key is empty",
		"/v1/claims?domain=&type=account.created":     "domain is empty",
		"/v1/claims?type=a.b&key=" + Subject:          "key needs domain",
		"/v1/subjects/" + Subject + "/claims?key=abc": "key must be 64 hex digits",
	} {
		Contains(t, get(t, s, path, 400), want)
	}
	get(t, s, "/v1/claims?subject="+Subject+"&domain=&type=&after=&cursor=&limit=", 200)
}

func TestAListingByKeyFollowsTheLedger(t *testing.T) {
	l, other := NewLedger(OpenDatabase(t, database.Options{Dir: t.TempDir()}), time.Now), NewIssuer(shop.Domain, "other")
	listed := func() string {
		seqs, total := walk(t, l, "domain=shop.example&order=timestamp:asc&key="+other.Key.Public.Fingerprint())
		return fmt.Sprint(seqs, total)
	}
	add(t, l, numbered(t, 0, 1)...)
	Equal(t, "a key without claims", listed(), "[] 0")
	add(t, l, entry(other.Sign(t, claim.Event{Time: epoch})), numbered(t, 1, 1)[0])
	Equal(t, "its first", listed(), "[2] 1")
	add(t, l, entry(other.Sign(t, claim.Event{Time: epoch.Add(time.Hour)})))
	Equal(t, "a later one", listed(), "[2 4] 2")
	add(t, l, entry(other.Sign(t, claim.Event{Time: epoch.Add(-time.Hour)})))
	Equal(t, "a backdated one", listed(), "[5 2 4] 3")
}

// row is a claim that is put straight into the tables, which is quicker than signing and leaves out the log.
type row struct {
	seq, stream, ts int64
	subject         string
}

func insertRows(t testing.TB, l *Ledger, rows []row) {
	var values []any
	var blocks []block
	for _, r := range rows {
		hash := sha256.Sum256(fmt.Append(nil, r.seq))
		values = append(values, r.seq, hash[:], r.seq, 1, r.stream, r.ts, shortKey(r.subject), r.seq/100_000, []byte(`"`+r.subject+`"`))
		blocks = extendBlocks(blocks, &Record{Seq: r.seq, timestamp: r.ts})
	}
	OK(t, l.db.Write(t.Context(), func(tx *database.Tx) error {
		OK(t, tx.Exec(t.Context(), `INSERT INTO streams (id, domain, type)
			VALUES (1, 'shop.example', 'mir.a.a'), (2, 'shop.example', 'mir.b.b') ON CONFLICT DO NOTHING`))
		OK(t, saveBlocks(t.Context(), tx, blocks))
		return tx.InsertAs(t.Context(), claimTable, claimForm, values)
	}))
	OK(t, l.CatchUp(t.Context(), func(int64, int64) {}))
}

var stranger = strings.Repeat("0", 64)

func TestASummarySaysWhenItIsCapped(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		s := newService(t, options, time.Now, nil)
		var rows []row
		for i := range int64(maxSummarised + 1) {
			rows = append(rows, row{seq: i + 1, stream: 2 - min(i, 1), ts: epoch.UnixNano() + i*1e9, subject: Subject})
		}
		insertRows(t, s.Ledger, rows)
		path := "/v1/subjects/" + Subject + "/summary"
		Contains(t, get(t, s, path, 200), `"total":20000,"capped":true,"firstSeen":"2026-01-01T00:00:00Z"`, `"byType":{"mir.a.a":20000}`)
		Contains(t, get(t, s, path+"?after=2026-01-01", 200), `"total":20000,"firstSeen":"2026-01-01T00:00:01Z"`)
	})
}

// A subject has the middle million of 1.2 million claims. Compare each shape with "page".
func BenchmarkBusySubject(b *testing.B) {
	for engine, options := range map[string]database.Options{"sqlite": {Dir: b.TempDir()}, "postgres": {URL: PostgresURL(b)}} {
		s := NewService(NewLedger(OpenDatabase(b, options), time.Now), Options{})
		for part := range int64(12) {
			var rows []row
			for seq := part*100_000 + 1; seq <= (part+1)*100_000; seq++ {
				rows = append(rows, row{seq: seq, stream: 1 + seq%2, ts: epoch.UnixNano() + seq*1e9, subject: Subject})
				if part == 0 || part == 11 {
					rows[len(rows)-1].subject = stranger
				}
			}
			insertRows(b, s.Ledger, rows)
		}
		Must(s.Ledger.db.Exec(b.Context(), "UPDATE claims SET signer_key = ? WHERE signer_key = 5", shortKey(Subject)))(b)
		if options.URL != "" {
			Must(s.Ledger.db.Exec(b.Context(), "ANALYZE"))(b)
		}
		for _, shape := range [][2]string{
			{"page", "/v1/claims?subject=" + Subject},
			{"arrival", "/v1/claims?order=ingested:asc&subject=" + Subject},
			{"hints", "/v1/hints?subject=" + Subject},
			{"summary", "/v1/subjects/" + Subject + "/summary"},
			{"key", "/v1/claims?domain=shop.example&key=" + Subject},
			{"key-arrival", "/v1/claims?domain=shop.example&order=ingested:asc&key=" + Subject},
		} {
			b.Run(engine+"/"+shape[0], func(b *testing.B) {
				get(b, s, shape[1], 200) // the first listing by key reads the whole ledger
				for b.Loop() {
					get(b, s, shape[1], 200)
				}
			})
		}
	}
}
