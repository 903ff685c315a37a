package registry

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/runs"
	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

var tinyRuns = runs.Sizes{Tail: 16, Page: 2}

// indexModel is two writers of one ledger, and what it should hold.
type indexModel struct {
	*testing.T
	random   *rand.Rand
	services [2]*Service
	entries  []Entry
	erased   map[int64]bool
}

var nextKey = NewIssuer(shop.Domain, "next")

func modelSubject(n int) string { return claim.SubjectSHA256("model", fmt.Sprint(n)) }

func (m *indexModel) service() *Service { return m.services[m.random.IntN(2)] }

func (m *indexModel) ledger() *Ledger { return m.service().Ledger }

// grow adds claims at few instants, half of them about one subject. Some are copies under the next key.
func (m *indexModel) grow(n int) {
	from := len(m.entries)
	for i := from; i < from+n; i++ {
		signer := shop
		event := claim.Event{
			Domain:   []string{"a.example", "b.example"}[m.random.IntN(2)],
			Type:     []string{"mir.a.a", "mir.b.b"}[m.random.IntN(2)],
			Subject:  modelSubject(max(0, m.random.IntN(40)-20)),
			Time:     epoch.Add(time.Duration(m.random.IntN(4))),
			Metadata: fmt.Appendf(nil, `{"n":%d}`, i),
		}
		if i%10 == 9 {
			c := m.entries[i/2/10*10+i/10%2].Claim
			signer = nextKey
			event = claim.Event{
				Domain: c.Domain(), Type: c.Type(), Subject: c.Subject(), Time: c.Time(), Metadata: c.Metadata(),
			}
		}
		e := entry(signer.Sign(m, event))
		e.Idempotency = &Idempotency{Key: sha256.Sum256(e.Text)}
		m.entries = append(m.entries, e)
	}
	for i, outcome := range add(m, m.ledger(), m.entries[from:]...) {
		Equal(m, "fate", outcome.Fate, Stored)
		Equal(m, "place", outcome.Record.Seq, int64(from+i+1))
	}
}

func (m *indexModel) claim(seq int64) *claim.Claim { return m.entries[seq-1].Claim }

func (m *indexModel) matching(matches func(*claim.Claim) bool) (seqs []int64) {
	for i, e := range m.entries {
		if !m.erased[int64(i+1)] && matches(e.Claim) {
			seqs = append(seqs, int64(i+1))
		}
	}
	return seqs
}

func (m *indexModel) checkListings(subject string) {
	fingerprint := nextKey.Key.Public.Fingerprint()
	filters := []struct {
		param   string
		matches func(*claim.Claim) bool
	}{
		{"domain=a.example", func(c *claim.Claim) bool { return c.Domain() == "a.example" }},
		{"type=b.b", func(c *claim.Claim) bool { return c.Type() == "mir.b.b" }},
		{"after=2026-01-01T00:00:00Z", func(c *claim.Claim) bool { return c.Time().Nanosecond() > 0 }},
		{"before=2026-01-01T00:00:00.000000003Z", func(c *claim.Claim) bool { return c.Time().Nanosecond() < 3 }},
		{"key=" + fingerprint, func(c *claim.Claim) bool { return c.KeyFingerprint() == fingerprint }},
	}
	for chosen := range 32 {
		if keyWithoutDomain := chosen&17 == 16; keyWithoutDomain {
			continue
		}
		text := "subject=" + subject
		want := m.matching(func(c *claim.Claim) bool { return c.Subject() == subject })
		for bit, filter := range filters {
			if chosen>>bit&1 == 1 {
				text += "&" + filter.param
				want = slices.DeleteFunc(want, func(seq int64) bool { return !filter.matches(m.claim(seq)) })
			}
		}
		check := func(order sortOrder) {
			got, total := walk(m, m.ledger(), fmt.Sprintf("%s&limit=%d&order=%s", text, 3+len(want)/2, order))
			Equal(m, text+" "+string(order), fmt.Sprint(got, total), fmt.Sprint(want, len(want)))
		}
		check(firstArrival)

		hint := query(m, text+"&limit=1")
		hint.order = latestArrival
		page := Must(m.ledger().Find(m.Context(), hint))(m)
		Equal(m, "hinted count", page.Total, len(want))
		if len(want) > 0 {
			Equal(m, "hinted newest", page.Records[0].Seq, want[len(want)-1])
		}

		slices.SortStableFunc(want, func(a, b int64) int { return m.claim(a).Time().Compare(m.claim(b).Time()) })
		check(oldestFirst)
		slices.Reverse(want)
		check(newestFirst)
	}
}

func (m *indexModel) checkSummary(subject string) {
	seqs := m.matching(func(c *claim.Claim) bool { return c.Subject() == subject })
	events := map[string]bool{}
	for _, seq := range seqs {
		events[string(m.claim(seq).Metadata())] = true
	}
	sum := summary{
		Interval: "day", ByType: map[string]int64{}, ByDomain: map[string]int64{}, ByPeriod: map[string]int64{},
	}
	OK(m, m.ledger().summarise(m.Context(), query(m, "subject="+subject), &sum))
	Equal(m, "counted, superseded", fmt.Sprint(sum.Total, sum.Superseded), fmt.Sprint(len(events), len(seqs)-len(events)))
}

// checkRepeats sends every claim again, with and without its idempotency key.
func (m *indexModel) checkRepeats() {
	for _, want := range []Fate{Replayed, Known} {
		for from := 0; from < len(m.entries); from += 100 {
			again := slices.Clone(m.entries[from:min(from+100, len(m.entries))])
			for i := range again {
				if want == Known {
					again[i].Idempotency = nil
				}
			}
			for i, outcome := range add(m, m.ledger(), again...) {
				seq := int64(from + i + 1)
				Equal(m, "fate", outcome.Fate, want)
				Equal(m, "place", outcome.Record.Seq, seq)
				Equal(m, "refused as erased", errors.Is(outcome.Err, errErased), m.erased[seq])
			}
		}
	}
}

func (m *indexModel) checkClaim(seq int64) {
	s, c := m.service(), m.claim(seq)
	record, err := s.Ledger.Get(m.Context(), c.ID())
	Equal(m, "erased", errors.Is(err, errErased), m.erased[seq])
	if m.erased[seq] {
		return
	}
	OK(m, err)
	Equal(m, "by ID", string(record.Claim), string(c.JSON()))

	proof := Must(s.Prove(m.Context(), record))(m)[0]
	size, root := OpenCheckpoint(m, proof.Checkpoint, s.Log.VerifierKey)
	OK(m, tlog.CheckRecord(proof.Hashes, int64(size), tlog.Hash(root), seq-1, tlog.RecordHash(proof.Leaf)))

	var family []int64
	for _, relative := range Must(s.Ledger.KinOf(m.Context(), []Record{*record}))(m).Records {
		family = append(family, relative.Seq)
	}
	slices.Sort(family)
	copies := m.matching(func(other *claim.Claim) bool { return slices.Equal(other.Metadata(), c.Metadata()) })
	Equal(m, "copies", fmt.Sprint(family), fmt.Sprint(copies))
}

func (m *indexModel) check() {
	size := int64(len(m.entries))
	for range 3 {
		seq := 1 + m.random.Int64N(size)
		Must(m.ledger().Erase(m.Context(), m.claim(seq).ID(), "asked"))(m)
		m.erased[seq] = true
		m.checkClaim(seq)
	}
	for _, subject := range []string{modelSubject(0), modelSubject(1 + m.random.IntN(19))} {
		m.checkListings(subject)
		m.checkSummary(subject)
	}
	for seq := size; seq > 0; seq -= 1 + size/20 {
		m.checkClaim(seq)
	}
	m.checkRepeats()
}

func isMerging(t testing.TB, db *database.DB, index string) bool {
	const building = "SELECT 1 FROM index_runs WHERE name = ? AND state = 'building'"
	return Must(database.Value[bool](t.Context(), db, building, index))(t)
}

func (m *indexModel) tail() int {
	const indexed = "SELECT COALESCE(MAX(last_row), 0) FROM index_runs WHERE name = 'subjects' AND state = 'live'"
	return len(m.entries) - Must(database.Value[int](m.Context(), m.ledger().db, indexed))(m)
}

func TestQueriesAgreeWithAModelInEachStateOfTheIndexes(t *testing.T) {
	t.Parallel()
	EachEngine(t, func(t *testing.T, options database.Options) {
		m := &indexModel{T: t, random: rand.New(rand.NewPCG(3, 4)), erased: map[int64]bool{}}
		for i := range m.services {
			s := newService(t, options, time.Now, nil)
			s.Ledger.index = newIndexes(s.Ledger.db, tinyRuns)
			m.services[i] = s
		}
		db := m.ledger().db
		for _, size := range need.Size([]int{250}, []int{250}, []int{60, 250, 1020}) {
			for len(m.entries) < size || !isMerging(t, db, "ids") || !isMerging(t, db, "subjects") {
				m.grow(1 + m.random.IntN(5))
				Equal(t, "a merge comes", len(m.entries) < 2*size, true)
			}
			m.check()

			m.grow(tinyRuns.Tail - len(m.entries)%tinyRuns.Tail)
			x := m.ledger().index
			for _, index := range []*runs.Index{x.ids, x.subjects, x.requests} {
				for more := true; more; {
					var err error
					_, more, err = index.CatchUp(t.Context())
					OK(t, err)
				}
			}
			Equal(t, "empty tail", m.tail(), 0)
			m.check()

			m.grow(7)
			Equal(t, "partly full tail", m.tail(), 7)
			m.check()
		}
		Equal(t, "has chunks", Must(database.Value[bool](t.Context(), db, "SELECT 1 FROM index_chunks LIMIT 1"))(t), true)
	})
}
