package registry

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/internal/token"
)

func TestMain(m *testing.M) { os.Exit(Run(m)) }

var (
	shop  = NewIssuer("shop.example", "")
	epoch = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
)

func entry(c *claim.Claim) Entry { return Entry{Claim: c, Text: c.JSON()} }

// numbered returns claims that differ only in their metadata.
func numbered(t testing.TB, from, n int) (entries []Entry) {
	for i := range n {
		entries = append(entries, entry(shop.Sign(t, claim.Event{Time: epoch, Metadata: fmt.Appendf(nil, `{"n":%d}`, from+i)})))
	}
	return entries
}

func add(t testing.TB, l *Ledger, entries ...Entry) []Outcome {
	return Must(l.Append(t.Context(), entries))(t)
}

func query(t testing.TB, text string) Query {
	return Must(ParseQuery(Must(url.ParseQuery(text))(t)))(t)
}

// walk returns the sequence numbers on every page.
func walk(t testing.TB, l *Ledger, text string) (seqs []int64, total int) {
	for cursor := ""; ; {
		page := Must(l.Find(t.Context(), query(t, text+"&cursor="+cursor)))(t)
		for _, record := range page.Records {
			seqs = append(seqs, record.Seq)
		}
		if cursor = page.Cursor; !page.HasMore {
			return seqs, page.Total
		}
	}
}

func TestBytesAreKeptAndRepeatsAreKnown(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		l := NewLedger(OpenDatabase(t, options), time.Now)
		c := shop.Sign(t, claim.Event{Domain: "Shop.Example", Metadata: []byte(`{"s":"a\u0000<b>"}`)})
		text := strings.ReplaceAll(string(c.JSON()), ",", " ,\r\n")
		forged := Must(claim.Parse([]byte(strings.Replace(text, "<b>", "<c>", 1))))(t)
		outcomes := add(t, l, Entry{Claim: c, Text: []byte(text)}, entry(c), entry(forged))
		Equal(t, "first", outcomes[0].Fate, Stored)
		for _, repeat := range [][]Outcome{outcomes[1:], add(t, l, entry(c), entry(forged))} {
			Equal(t, "repeat", repeat[0].Fate, Known)
			Equal(t, "its text", string(repeat[0].Record.Claim), text)
			Fails(t, repeat[1].Err, "other content")
		}
		stored := Must(l.Get(t.Context(), c.ID()))(t)
		Equal(t, "record", string(stored.AppendJSON(nil)), string(outcomes[0].Record.AppendJSON(nil)))
		Equal(t, "domain", stored.Domain, "shop.example")
		Equal(t, "size", Must(l.Size(t.Context()))(t), 1)
	})
}

// Every combination of filters, bounds and orders is held against a plain scan.
func TestQueriesAgreeWithAModel(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		l, random := NewLedger(OpenDatabase(t, options), time.Now), rand.New(rand.NewPCG(1, 2))
		subjects := []string{Subject, Subject[:62] + "00", strings.Repeat("f0", 32)}
		other := NewIssuer(shop.Domain, "other")
		var claims []*claim.Claim
		for i := range 240 {
			signer := []Issuer{shop, other}[min(1, (i+random.IntN(40))/120)] // one key follows the other
			claims = append(claims, signer.Sign(t, claim.Event{
				Domain: []string{"a.example", "b.example"}[random.IntN(2)], Type: []string{"mir.a.a", "mir.b.b", "mir.c.c"}[random.IntN(3)],
				Subject: subjects[random.IntN(3)], Time: epoch.Add(time.Duration(random.IntN(6))), Metadata: fmt.Appendf(nil, `{"n":%d}`, i),
			}))
			add(t, l, entry(claims[i]))
		}
		filters := []struct {
			param   string
			matches func(*claim.Claim) bool
		}{
			{"subject=" + Subject, func(c *claim.Claim) bool { return c.Subject() == Subject }},
			{"domain=a.example", func(c *claim.Claim) bool { return c.Domain() == "a.example" }},
			{"type=b.b", func(c *claim.Claim) bool { return c.Type() == "mir.b.b" }},
			{"after=2026-01-01T01:00:00.000000001%2B01:00", func(c *claim.Claim) bool { return c.Time().Nanosecond() > 1 }},
			{"before=2026-01-01T00:00:00.000000004Z", func(c *claim.Claim) bool { return c.Time().Nanosecond() < 4 }},
			{"key=" + other.Key.Public.Fingerprint(), func(c *claim.Claim) bool { return c.KeyFingerprint() == other.Key.Public.Fingerprint() }},
		}
		for chosen := range 64 {
			text, want := "limit=7", []int64{}
			for i := range claims {
				want = append(want, int64(i+1))
			}
			for bit, filter := range filters {
				if chosen>>bit&1 == 1 {
					text, want = text+"&"+filter.param, slices.DeleteFunc(want, func(seq int64) bool { return !filter.matches(claims[seq-1]) })
				}
			}
			if keyWithoutDomain := chosen&34 == 32; chosen&7 == 0 || keyWithoutDomain {
				continue
			}
			check := func(order sortOrder) {
				got, total := walk(t, l, text+"&order="+string(order))
				Equal(t, text+" "+string(order), fmt.Sprint(got, total), fmt.Sprint(want, len(want)))
			}
			check(firstArrival)
			slices.SortStableFunc(want, func(a, b int64) int { return claims[a-1].Time().Compare(claims[b-1].Time()) })
			check(oldestFirst)
			slices.Reverse(want)
			check(newestFirst)
		}
	})
}

func TestPagingDuringWritesSkipsAndRepeatsNothing(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		l := NewLedger(OpenDatabase(t, options), time.Now)
		add(t, l, numbered(t, 0, 100)...)
		var writers sync.WaitGroup
		for w := range 4 {
			other, entries := NewLedger(OpenDatabase(t, options), time.Now), numbered(t, 100+250*w, 250)
			writers.Go(func() {
				for batch := range slices.Chunk(entries, 5) {
					if _, err := other.Append(t.Context(), batch); err != nil {
						t.Error(err)
					}
				}
			})
		}
		for _, order := range []sortOrder{newestFirst, firstArrival, oldestFirst} {
			seqs, _ := walk(t, l, "domain=shop.example&limit=9&order="+string(order))
			slices.Sort(seqs)
			for i, seq := range seqs { // all timestamps are equal, so each order follows arrival
				Equal(t, string(order), seq, int64(i+1))
			}
			Equal(t, "has the first hundred", len(seqs) >= 100, true)
		}
		writers.Wait()
		page := Must(l.Find(t.Context(), query(t, "domain=shop.example&limit=99999999999999999999")))(t)
		Equal(t, "page", fmt.Sprint(len(page.Records), page.Total, page.TotalCapped), "200 1000 true")
	})
}

func TestIdempotencyKeysLastOverADay(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		clock := NewClock()
		l, entries := NewLedger(OpenDatabase(t, options), clock.Now), numbered(t, 0, 2)
		entries[0].Idempotency, entries[1].Idempotency = &Idempotency{}, &Idempotency{}
		add(t, l, entries[0])
		for _, want := range []Fate{Replayed, Stored} {
			clock.Advance(25 * time.Hour)
			OK(t, l.ForgetOldRequests(t.Context()))
			Equal(t, "fate", add(t, l, entries[1])[0].Fate, want)
		}
	})
}

func FuzzCursor(f *testing.F) {
	f.Add(encodeCursor(firstArrival, position{1, 2}))
	f.Fuzz(func(t *testing.T, cursor string) {
		if q, err := ParseQuery(url.Values{"domain": {"a.example"}, "cursor": {cursor}}); err == nil && cursor != "" {
			Equal(t, "cursor", encodeCursor(q.order, *q.from), cursor)
		}
	})
}

func TestATimeRangeByArrivalAcrossBlocks(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		l := NewLedger(OpenDatabase(t, options), time.Now)
		// The ledger starts just short of a block's end, as if the claims before were there.
		Must(l.db.Exec(t.Context(), "INSERT INTO "+claimTable+" VALUES (?, ?, ?, ?, 0, 0, 0, 0, 0, 0, NULL)", blockSize-3, []byte{0}, make([]byte, 32), []byte{0}))(t)
		l.frontier = frontier{blockSize - 3, make([]tlog.Hash, 12)}
		for _, hours := range [][]time.Duration{{5}, {1, 9, 7}, {3}} { // the third opens the next block
			var entries []Entry
			for _, hour := range hours {
				entries = append(entries, entry(shop.Sign(t, claim.Event{Time: epoch.Add(hour * time.Hour)})))
			}
			add(t, l, entries...)
		}
		for bounds, want := range map[string]string{
			"after=2026-01-01T04:00Z": "[8190 8192 8193]", "after=2026-01-01T08:00Z": "[8192]", "before=2026-01-01T02:00Z": "[8191]",
			"before=2026-01-01T04:00Z": "[8191 8194]", "after=2026-01-02": "[]",
		} {
			got, _ := walk(t, l, "domain=shop.example&order=ingested:asc&limit=2&"+bounds)
			Equal(t, bounds, fmt.Sprint(got), want)
		}
	})
}

func TestPaddedClaimsEndAPageEarly(t *testing.T) {
	l, entries := NewLedger(OpenDatabase(t, database.Options{Dir: t.TempDir()}), time.Now), numbered(t, 0, 40)
	for i := range entries {
		entries[i].Text = append(entries[i].Text, strings.Repeat(" ", 63<<10)...)
	}
	add(t, l, entries...)
	Equal(t, "on the first page", len(Must(l.Find(t.Context(), query(t, "domain=shop.example")))(t).Records), 17)
	seqs, total := walk(t, l, "domain=shop.example")
	Equal(t, "in all", fmt.Sprint(len(seqs), total), "40 40")
}

// stall holds up a commit until it is closed.
type stall chan struct{}

func (s stall) Holds(context.Context, database.Querier) (bool, error) {
	s <- struct{}{}
	<-s
	return true, nil
}

func TestTheQueueIsBoundedAndKeepsRoomForSigning(t *testing.T) {
	l, held := NewLedger(OpenDatabase(t, database.Options{Dir: t.TempDir()}), time.Now), make(stall)
	gone, cancel := context.WithCancel(t.Context())
	cancel() // so that Append returns as soon as it has queued
	fromOutside, signed := slices.Repeat(numbered(t, 0, 1), 1024), slices.Repeat(numbered(t, 1, 1), 1024)
	signed[0].Key = &token.Token{}
	_, _ = l.Append(gone, []Entry{{Claim: signed[0].Claim, Text: signed[0].Text, Key: held}})
	<-held
	for _, entries := range [][]Entry{fromOutside, signed} {
		queued := 0
		for _, err := l.Append(gone, entries); !errors.Is(err, httpapi.ErrOverloaded) && queued < maxQueued; _, err = l.Append(gone, entries) {
			queued += len(entries)
		}
		Equal(t, "queued before the refusal", queued, maxQueued/2)
	}
	close(held)
	Eventually(t, "it takes claims again", func() bool {
		_, err := l.Append(t.Context(), fromOutside)
		return err == nil
	})
}

func TestSubjectsThatShareAnIndexKeyStayApart(t *testing.T) {
	l := NewLedger(OpenDatabase(t, database.Options{Dir: t.TempDir()}), time.Now)
	add(t, l, entry(shop.Sign(t, claim.Event{Subject: strings.Repeat("0", 64)})), numbered(t, 0, 1)[0])
	Must(l.db.Exec(t.Context(), "UPDATE claims SET subject_key = ?", shortKey(Subject)))(t)
	for _, order := range orders {
		seqs, _ := walk(t, l, "subject="+Subject+"&order="+string(order))
		Equal(t, string(order), fmt.Sprint(seqs), "[2]")
	}
}
