package registry

import (
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// noise does not compress, as PostgreSQL would do to make an index entry fit.
func noise(random *rand.Rand, n int) string {
	raw := make([]byte, n/2+1)
	for i := range raw {
		raw[i] = byte(random.Uint32())
	}
	return hex.EncodeToString(raw)[:n]
}

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

// awkwardClaim is valid, with each member at or near some limit.
func awkwardClaim(t *testing.T, random *rand.Rand) (Issuer, *claim.Claim, []byte) {
	label := func() string { return "a" + noise(random, 62) }
	longest := strings.Join([]string{label(), label(), label(), label()[:57], "org"}, ".")
	issuer := NewIssuer(pick(random, "shop.example", "xn--bcher-kva.xn--p1ai", "1.2.ab", longest), "")
	typeSize := pick(random, 1, 1, 500, maxIndexedType-7, maxIndexedType-6, 2700, 4000, 8200, 58_000)
	c := issuer.Sign(t, claim.Event{
		Domain:  pick(random, issuer.Domain, strings.ToUpper(issuer.Domain)),
		Type:    pick(random, "mir.", "mir.", issuer.Domain+":") + "a.b" + noise(random, typeSize),
		Subject: pick(random, strings.Repeat("0", 64), strings.Repeat("f", 64), noise(random, 64)),
		Time: pick(random, time.Date(0, 1, 1, 0, 0, 0, 1, time.UTC), time.Date(1677, 9, 21, 0, 12, 43, 145224192, time.UTC),
			time.Unix(0, 0), time.Unix(-1, 999_999_999), time.Now().Add(4*time.Minute)),
		Metadata: []byte(pick(random, `{}`, `{"nul":"\u0000"}`, `{"?":"$1 '; --\\"}`, `{"n":1e300}`, `{"😀":"\uffff"}`,
			`{"s":"`+noise(random, claim.MaxMetadataSize-8)+`"}`,
			strings.Repeat(`{"a":`, claim.MaxMetadataDepth-1)+"{}"+strings.Repeat("}", claim.MaxMetadataDepth-1))),
	})
	text := c.JSON()
	if random.IntN(4) == 0 {
		text = append(text, strings.Repeat("\r\n\t ", claim.MaxSize)[:claim.MaxSize-len(text)]...)
	}
	return issuer, c, text
}

func TestAnyValidClaimIsStoredAndFailsNoNeighbour(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		random, sites := rand.New(rand.NewPCG(12, 1)), newSites()
		s := newService(t, options, time.Now, sites)
		for round := range 12 {
			claims := []*claim.Claim{shop.Sign(t, claim.Event{Metadata: fmt.Appendf(nil, `{"round":%d}`, round)})}
			texts := []jsontext.Value{claims[0].JSON()}
			sites.publish(shop)
			for range 16 {
				issuer, c, text := awkwardClaim(t, random)
				sites.publish(issuer)
				claims, texts = append(claims, c), append(texts, text)
			}

			for i, outcome := range Must(s.Ingest(t.Context(), texts, s.accepts))(t) {
				c := claims[i]
				OK(t, outcome.Err)
				Equal(t, "its text", string(Must(s.Ledger.Get(t.Context(), c.ID()))(t).Claim), string(texts[i]))
				for _, filter := range []string{"type=" + c.Type(), "type=" + c.Type() + "&subject=" + c.Subject()} {
					seqs, _ := walk(t, s.Ledger, filter+"&domain="+c.Domain())
					Equal(t, "it is listed", slices.Contains(seqs, outcome.Record.Seq), true)
				}
				Contains(t, get(t, s, "/v1/subjects/"+c.Subject()+"/summary?type="+c.Type(), http.StatusOK), `"`+c.Type()+`":`)
			}
		}
		for name := range s.Ledger.streams {
			Equal(t, "only short types are cached", len(name.claimType) <= maxIndexedType, true)
		}
	})
}

// Should the database ever refuse a value that the verifier accepts, that claim alone fails.
func TestAValueThatTheDatabaseRefusesFailsOnlyItsClaim(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		l := NewLedger(OpenDatabase(t, options), time.Now)
		Must(l.db.Exec(t.Context(), "ALTER TABLE streams ADD COLUMN picky BIGINT CHECK (type <> 'mir.bad.one')"))(t)
		bad := entry(shop.Sign(t, claim.Event{Type: "mir.bad.one"}))
		var group []*submission
		for _, entries := range [][]Entry{numbered(t, 0, 2), slices.Insert(numbered(t, 2, 4), 1, bad), {bad}, numbered(t, 6, 1)} {
			group = append(group, newSubmission(entries))
		}

		var got []string
		_, failures := l.commitGroup(t.Context(), group)
		for i, err := range failures {
			OK(t, err)
			for _, outcome := range group[i].outcomes {
				if outcome.Err != nil {
					got = append(got, httpapi.Public(outcome.Err).Code)
				} else {
					got = append(got, fmt.Sprint(outcome.Record.Seq))
				}
			}
		}
		Equal(t, "outcomes", strings.Join(got, " "), "1 2 3 STORAGE_UNAVAILABLE 4 5 6 STORAGE_UNAVAILABLE 7")
	})
}

// The first schema kept every type in its index, which SQLite allows and PostgreSQL does not.
func TestALongTypeFromTheFirstSchemaIsFoundAndCanMoveToPostgreSQL(t *testing.T) {
	long := "mir.a.b" + noise(rand.New(rand.NewPCG(1, 1)), 4000)
	source := OpenDatabase(t, database.Options{Dir: t.TempDir()})
	OK(t, source.Write(t.Context(), func(tx *database.Tx) error {
		return source.Load(t.Context(), tx, 1, func(add func(database.Rows) error) error {
			return add(database.Rows{Table: "streams", Columns: []string{"id", "domain", "type"}, Values: []any{int64(7), shop.Domain, long}})
		})
	}))
	add(t, NewLedger(source, time.Now), entry(shop.Sign(t, claim.Event{Type: long})))

	target := OpenDatabase(t, database.Options{URL: PostgresURL(t)})
	OK(t, source.MoveTo(t.Context(), target, func(int) {}))
	Equal(t, "its stream", Must(database.Value[int](t.Context(), target, "SELECT stream FROM claims"))(t), 7)
	seqs, _ := walk(t, NewLedger(target, time.Now), "type="+long)
	Equal(t, "listed", fmt.Sprint(seqs), "[1]")
}
