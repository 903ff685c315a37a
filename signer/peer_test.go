package signer_test

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/protocol/tlogfmt"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/registry"
	"github.com/mir-keyd/mir-keyd/signer"
)

// routes says what a peer has besides POST /v1/claims.
type routes struct{ batches, reads, log bool }

// peer is a registry that does as a test says, and a forwarder to it. Claims are numbered from 0.
type peer struct {
	*signer.Forwarder
	t     *testing.T
	clock *Clock
	added int

	mu sync.Mutex
	// refuse answers a claim, and fail a whole request, with such as "503 CODE", or "" to go on.
	refuse func(n int) string
	fail   func(numbers []int) string
	held   map[string]bool
	// requests are the submissions; looks counts the other requests.
	requests          [][]int
	looks             int
	logSigner, logKey string
}

func newPeer(t *testing.T, options database.Options, has routes) *peer {
	p := &peer{t: t, clock: NewClock(), held: map[string]bool{}}
	p.refuse = func(int) string { return "" }
	p.fail = func([]int) string { return "" }
	p.newLog()

	mux := http.NewServeMux()
	handle := func(served bool, pattern string, handler http.HandlerFunc) {
		if served {
			mux.Handle(pattern, handler)
		}
	}
	handle(true, "POST /v1/claims", p.submit)
	handle(has.batches, "POST /v1/claims/ingest", p.submit)
	handle(has.reads, "GET /v1/claims/{id}", func(w http.ResponseWriter, r *http.Request) {
		reply(w, false, p.show(r.PathValue("id")))
	})
	handle(has.reads && has.batches, "POST /v1/claims/batch", func(w http.ResponseWriter, r *http.Request) {
		var asked struct{ ClaimIDs []string }
		_ = json.NewDecoder(r.Body).Decode(&asked)
		var answers []string
		for _, id := range asked.ClaimIDs {
			answers = append(answers, p.show(id))
		}
		reply(w, true, answers...)
	})
	handle(has.log, "GET /v1/log", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintf(w, `{"verifierKey":%q}`, p.logKey)
	})
	handle(has.log, "GET /v1/log/checkpoint", func(w http.ResponseWriter, _ *http.Request) {
		key, _ := note.NewSigner(p.logSigner)
		checkpoint, _ := tlogfmt.SignCheckpoint(tlog.Tree{N: int64(len(p.held))}, key)
		_, _ = w.Write(checkpoint)
	})
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p.mu.Lock()
		defer p.mu.Unlock()
		if r.Method == http.MethodGet {
			p.looks++
		}
		mux.ServeHTTP(w, r)
	}))
	t.Cleanup(server.Close)

	db := OpenDatabase(t, options)
	ledger := registry.NewLedger(db, p.clock.Now)
	p.Forwarder = &signer.Forwarder{Settings: config.Forward{URL: server.URL}, DB: db, Ledger: ledger, Now: p.clock.Now}
	return p
}

func sqlite(t *testing.T) database.Options { return database.Options{Dir: t.TempDir()} }

func (p *peer) newLog() { p.logSigner, p.logKey, _ = note.GenerateKey(rand.Reader, "peer.example") }

func (p *peer) add(domain string, count int) {
	var entries []registry.Entry
	issuer := NewIssuer(domain, "")
	for range count {
		c := issuer.Sign(p.t, claim.Event{Metadata: fmt.Appendf(nil, `{"n":%d}`, p.added)})
		entries = append(entries, registry.Entry{Claim: c, Text: c.JSON()})
		p.added++
	}
	Must(p.Ledger.Append(p.t.Context(), entries))(p.t)
}

// flush returns the submissions that it took.
func (p *peer) flush() [][]int {
	p.t.Helper()
	p.requests = nil
	OK(p.t, p.Flush(p.t.Context()))
	return p.requests
}

func (p *peer) state() string {
	return fmt.Sprintf("held=%d %s", len(p.held), state(p.t, p.Forwarder))
}

func (p *peer) show(id string) string {
	if p.held[id] {
		return "200 " + id
	}
	return "404 NOT_FOUND"
}

func (p *peer) submit(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	var batch struct{ Claims []json.RawMessage }
	_ = json.Unmarshal(body, &batch)
	isBatch := batch.Claims != nil
	if !isBatch {
		batch.Claims = append(batch.Claims, body)
	}
	var numbers []int
	for _, text := range batch.Claims {
		numbers = append(numbers, number(text))
	}
	p.requests = append(p.requests, numbers)
	if failure := p.fail(numbers); failure != "" {
		reply(w, false, failure)
		return
	}

	answers := make([]string, len(numbers))
	for i, n := range numbers {
		answers[i] = p.refuse(n)
		if answers[i] == "" {
			p.held[fmt.Sprint("c", n)] = true
			answers[i] = fmt.Sprint("201 c", n)
		}
	}
	reply(w, isBatch, answers...)
}

// reply writes answers, each a status and then a claim ID or a code.
func reply(w http.ResponseWriter, isBatch bool, answers ...string) {
	var items []string
	for _, answer := range answers {
		var status int
		var word string
		_, _ = fmt.Sscan(answer, &status, &word)
		value := fmt.Sprintf(`{"claimId":%q}`, word)
		if status >= 400 {
			value = fmt.Sprintf(`{"code":%q}`, word)
		}
		if !isBatch {
			w.WriteHeader(status)
			fmt.Fprint(w, value)
			return
		}
		items = append(items, fmt.Sprintf(`{"status":%d,"record":%s,"error":%[2]s}`, status, value))
	}
	fmt.Fprintf(w, `{"results":[%s]}`, strings.Join(items, ","))
}

func withAndWithoutBatches(t *testing.T, test func(*testing.T, *peer)) {
	for _, batches := range []bool{true, false} {
		t.Run(fmt.Sprint("batches=", batches), func(t *testing.T) {
			test(t, newPeer(t, sqlite(t), routes{batches: batches}))
		})
	}
}

// below answers the claims whose number is below limit.
func below(limit int, answer string) func(int) string {
	return func(n int) string {
		if n < limit {
			return answer
		}
		return ""
	}
}
