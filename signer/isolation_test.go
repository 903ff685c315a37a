package signer_test

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestClaimsThatWaitForOneThingShareTheirRetries(t *testing.T) {
	for _, answer := range []string{"503 KEY_LOOKUP_FAILED", "429 QUOTA_EXCEEDED", "422 KEY_NOT_FOUND"} {
		withAndWithoutBatches(t, func(t *testing.T, p *peer) {
			p.refuse = below(20, answer)
			p.add("down.example", 20)
			p.add("shop.example", 1)
			p.flush()
			Equal(t, answer, p.state(), "held=1 backlog=0 retrying=20 refused=0")
			for range 3 {
				p.clock.Advance(time.Hour)
				Equal(t, "requests in a round", len(p.flush()), 1)
			}

			// Each gets its turn, and one that passes brings on the others.
			p.refuse = below(6, answer)
			for range 7 {
				p.clock.Advance(time.Hour)
				p.flush()
			}
			Equal(t, "one of the later ones passed", len(p.held) > 1, true)
			p.refuse = below(0, "")
			p.clock.Advance(time.Hour)
			p.flush()
			Equal(t, "in the end", p.state(), "held=21 backlog=0 retrying=0 refused=0")
		})
	}
}

func TestAQuotaIsWaitedOutForEverAndOneClaimThatPassesWakesTheRest(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		p := newPeer(t, options, routes{batches: true})
		p.refuse = below(9, "429 QUOTA_EXCEEDED")
		p.add("big.example", 3)
		p.flush()
		p.clock.Advance(1000 * time.Hour)
		p.flush()
		p.add("big.example", 1)
		p.flush()
		Equal(t, "after weeks", p.state(), "held=0 backlog=0 retrying=4 refused=0")
		p.refuse = below(0, "")
		p.clock.Advance(2 * time.Second)
		Equal(t, "requests", fmt.Sprint(p.flush()), "[[3] [0 1 2]]")
	})
}

func TestRetriesAndNewClaimsTakeTurnsUnderARateLimit(t *testing.T) {
	withAndWithoutBatches(t, func(t *testing.T, p *peer) {
		p.refuse = below(4, "503 KEY_LOOKUP_FAILED")
		p.add("shop.example", 4)
		p.flush()
		p.clock.Advance(time.Minute)
		p.add("shop.example", 4)

		var taken []int
		limited := false
		p.refuse = func(n int) string {
			taken = append(taken, n)
			return ""
		}
		p.fail = func(numbers []int) string {
			if len(numbers) > 1 {
				return "413 TOO_LARGE"
			}
			if len(taken) == 1 && !limited {
				limited = true
				return "429 RATE_LIMITED"
			}
			return ""
		}
		p.flush()
		Equal(t, "order", fmt.Sprint(taken), "[4 0 5 1 6 2 7 3]")
	})
}

func TestAHalvedBatchSizeRecovers(t *testing.T) {
	p := newPeer(t, sqlite(t), routes{batches: true})
	p.add("shop.example", 100)
	p.fail = func(numbers []int) string {
		if len(p.held) == 0 && len(numbers) > 1 {
			return "413 TOO_LARGE"
		}
		return ""
	}
	Equal(t, "few requests", len(p.flush()) < 20, true)
}

func failingOn(answer string, faulty ...int) func([]int) string {
	return func(numbers []int) string {
		if slices.ContainsFunc(numbers, func(n int) bool { return slices.Contains(faulty, n) }) {
			return answer
		}
		return ""
	}
}

func TestAClaimOnWhichTheRegistryFailsIsSetAside(t *testing.T) {
	for _, faulty := range [][]int{{0}, {7}, {3, 4, 5, 6}, {2, 19}} {
		withAndWithoutBatches(t, func(t *testing.T, p *peer) {
			p.fail = failingOn("503 STORAGE_UNAVAILABLE", faulty...)
			p.add("shop.example", 20)
			_ = p.Flush(t.Context()) // the last claim may have to wait for a witness
			p.add("shop.example", 1)
			p.flush()
			want := fmt.Sprintf("held=%d backlog=0 retrying=%d refused=0", 21-len(faulty), len(faulty))
			Equal(t, fmt.Sprint(faulty), p.state(), want)

			p.clock.Advance(time.Hour)
			Equal(t, "requests for retries", len(slices.Concat(p.flush()...)), 1)
			Equal(t, "failure", Must(p.Status(t.Context()))(t).Failure, "")
		})
	}
}

func TestTheLastClaimOfABatchNeedsNoLaterWitness(t *testing.T) {
	p := newPeer(t, sqlite(t), routes{batches: true})
	p.fail = failingOn("500", 2)
	p.add("shop.example", 3)
	p.flush()
	Equal(t, "state", p.state(), "held=2 backlog=0 retrying=1 refused=0")
}

func TestAnOutageSetsNothingAside(t *testing.T) {
	for _, pending := range []int{1, 9} {
		withAndWithoutBatches(t, func(t *testing.T, p *peer) {
			p.add("shop.example", 2)
			p.flush()
			p.add("shop.example", pending)
			p.refuse = func(n int) string { // as with a full disk
				switch n {
				case 0, 1:
					return ""
				case 10:
					return "422 KEY_EXPIRED"
				}
				return "503 STORAGE_UNAVAILABLE"
			}
			Fails(t, p.Flush(t.Context()), "STORAGE_UNAVAILABLE")
			Equal(t, "during it", p.state(), fmt.Sprintf("held=2 backlog=%d retrying=0 refused=0", pending))
			Equal(t, "requests are few", len(p.requests) < 11, true)
		})
	}
}

func TestARestoredRegistryGetsTheLedgerAgain(t *testing.T) {
	loseOne := func(p *peer) { delete(p.held, "c2") }
	for name, c := range map[string]struct {
		has     routes
		restore func(*peer)
	}{
		"another key":        {routes{log: true}, (*peer).newLog},
		"a shorter log":      {routes{log: true}, loseOne},
		"a claim is missing": {routes{reads: true}, loseOne},
		"one in a batch is":  {routes{reads: true, batches: true}, loseOne},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPeer(t, sqlite(t), c.has)
			p.add("shop.example", 3)
			p.flush()
			Equal(t, "sent without cause", len(p.flush()), 0)
			c.restore(p)
			Equal(t, "sent again", fmt.Sprint(slices.Concat(p.flush()...)), "[0 1 2]")
			Equal(t, "reported", Must(p.Status(t.Context()))(t).RestoredAt != nil, true)
			Equal(t, "sent a third time", len(p.flush()), 0)
		})
	}
}

func TestARegistryThatShowsNoClaimsIsNotSentThemForEver(t *testing.T) {
	withAndWithoutBatches(t, func(t *testing.T, p *peer) {
		p.add("shop.example", 3)
		p.flush()
		p.clock.Advance(time.Hour)
		Equal(t, "sent again", len(p.flush()), 0)
	})
}

func TestADaemonNoticesALossBehindClaimsThatWereTakenSince(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		p := newPeer(t, options, routes{batches: true, reads: true, log: true})
		ctx, stop := context.WithCancel(t.Context())
		var running sync.WaitGroup
		defer running.Wait()
		defer stop()
		running.Go(func() { p.Run(ctx, slog.New(slog.DiscardHandler)) })
		deliver := func() {
			p.add("shop.example", 1)
			Eventually(t, "it is delivered", func() bool { return Must(p.Status(ctx))(t).Backlog == 0 })
		}
		deliver()
		p.mu.Lock()
		clear(p.held)
		p.mu.Unlock()
		deliver()

		p.mu.Lock()
		Equal(t, "looks at the log", p.looks, 2)
		p.fail = func([]int) string { return "401" }
		p.mu.Unlock()
		p.clock.Advance(30 * time.Second)
		Eventually(t, "it is reported", func() bool { return Must(p.Status(ctx))(t).Resending != "" })
	})
}
