package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

const drillConnections = 8

// order is one event under its own idempotency key.
type order struct {
	token, domain, body string
	// connection counts through all the machines of a chain.
	connection int
	// record is empty until the order is acknowledged.
	record record
}

// shop is an app that signs through one machine after another, and remembers all that it was told.
type shop struct {
	*install
	// rush has the connections sign with hardly a pause. Otherwise they leave the cores to the processes under test.
	rush, stopped atomic.Bool
	workers       sync.WaitGroup
	numbers       atomic.Int64
	connections   int

	mu              sync.Mutex
	tokens, domains []string
	// acknowledged is in the order of the answers.
	acknowledged, unanswered []order
	checkpoint               string
}

func (s *shop) newOrder(token, domain string) order {
	const members = `"domain":%q,"idempotencyKey":"order-%d","metadata":{"order":%[2]d}`
	return order{token: token, domain: domain, body: eventWith(fmt.Sprintf(members, domain, s.numbers.Add(1)))}
}

// open signs from several connections, and follows the checkpoints, until it is closed.
func (s *shop) open() {
	s.stopped.Store(false)
	s.rush.Store(false)
	for range drillConnections {
		s.connections++
		connection := s.connections
		s.workers.Go(func() {
			for turn := connection; !s.stopped.Load(); turn++ {
				s.mu.Lock()
				o := s.newOrder(s.tokens[turn/2%len(s.tokens)], s.domains[turn%len(s.domains)])
				s.mu.Unlock()
				o.connection = connection
				s.place(o)
			}
		})
	}
	s.workers.Go(func() {
		for ; !s.stopped.Load(); s.pause() {
			if r := exchange(s.t, newRequest(s.t, "GET", s.url()+"/v1/log/checkpoint", "")); r.status == http.StatusOK {
				s.checkpoint = r.body
			}
		}
	})
}

func (s *shop) close() {
	s.stopped.Store(true)
	s.workers.Wait()
}

func (s *shop) request(path, token, body string) response {
	return exchange(s.t, newRequest(s.t, "POST", "http://"+s.local+path, body, "Authorization", "Bearer "+token))
}

func (s *shop) pause() {
	for range 40 {
		time.Sleep(5 * time.Millisecond)
		if s.rush.Load() {
			return
		}
	}
}

// place tries an order until it is acknowledged, or the shop closes.
func (s *shop) place(o order) {
	for !s.stopped.Load() && o.record.ClaimID == "" {
		s.pause()
		switch r := s.request("/v1/sign", o.token, o.body); r.status {
		case http.StatusCreated, http.StatusOK:
			o.record = r.record()
		case http.StatusServiceUnavailable, 0:
		default:
			s.t.Errorf("got status %d: %s", r.status, r.body)
			return
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if o.record.ClaimID == "" {
		s.unanswered = append(s.unanswered, o)
	} else {
		s.acknowledged = append(s.acknowledged, o)
	}
}

// insist sends a request until the daemon can serve it.
func (s *shop) insist(path, token, body string) (r response) {
	s.t.Helper()
	s.process.Await(s.t, "it takes "+path, func() bool {
		r = s.request(path, token, body)
		return r.status != http.StatusServiceUnavailable
	})
	return r
}

func (s *shop) orders() []order {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clip(s.acknowledged)
}

// more waits for n claims that were asked for after the call.
func (s *shop) more(n int) {
	s.t.Helper()
	s.rush.Store(true)
	defer s.rush.Store(false)
	goal := len(s.orders()) + drillConnections + n
	Eventually(s.t, "more claims are signed", func() bool { return len(s.orders()) >= goal })
}

func (s *shop) add(to *[]string, value string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	*to = append(*to, value)
}
