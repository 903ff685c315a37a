package mirror_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/feature/mirror"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/registry"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// steppedMirror is a running mirror of a registry that has one claim. It makes a round
// only when told to: each round first asks for the log, and the registry holds that request.
type steppedMirror struct {
	*mirror.Mirror
	clock  *Clock
	issuer Issuer
	// keysDown makes the lookup of the issuer's keys fail.
	keysDown atomic.Bool

	waiting, proceed chan struct{}
}

// Lookup implements [verifier.Source].
func (m *steppedMirror) Lookup(context.Context, string) (verifier.KeySet, error) {
	if m.keysDown.Load() {
		return verifier.KeySet{}, errors.New("down")
	}
	return verifier.KeySet{Keys: []claim.Key{m.issuer.Key}, Channel: verifier.HTTPS, TTL: time.Hour}, nil
}

func startSteppedMirror(t *testing.T) *steppedMirror {
	m := &steppedMirror{
		clock:   NewClock(),
		issuer:  NewIssuer("shop.example", ""),
		waiting: make(chan struct{}),
		proceed: make(chan struct{}),
	}
	c := m.issuer.Sign(t, claim.Event{Time: m.clock.Now()})

	routes := http.NewServeMux()
	routes.HandleFunc("GET /v1/log", func(w http.ResponseWriter, r *http.Request) {
		select {
		case m.waiting <- struct{}{}:
			<-m.proceed
		case <-t.Context().Done():
		}
		http.NotFound(w, r)
	})
	routes.HandleFunc("GET /v1/claims", func(w http.ResponseWriter, r *http.Request) {
		record := ""
		if r.FormValue("cursor") == "" {
			record = fmt.Sprintf(`{"claimId":%q,"claim":%s}`, c.ID(), c.JSON())
		}
		fmt.Fprintf(w, `{"data":[%s],"pagination":{"cursor":"past-it","hasMore":false}}`, record)
	})
	source := httptest.NewServer(routes)
	t.Cleanup(source.Close)

	db := OpenDatabase(t, database.Options{Dir: t.TempDir()})
	m.Mirror = &mirror.Mirror{
		// The interval is zero, so the mirror never pauses between rounds.
		Settings: config.Mirror{URL: source.URL, Domains: []string{m.issuer.Domain}},
		DB:       db,
		Registry: registry.NewService(registry.NewLedger(db, m.clock.Now), registry.Options{
			Source: m,
			Own:    func(string) *registry.OwnKeys { return nil },
		}),
		Log: slog.New(slog.DiscardHandler),
		Now: m.clock.Now,
	}
	var running sync.WaitGroup
	running.Go(func() { m.Run(t.Context()) })
	t.Cleanup(func() {
		close(m.proceed)
		running.Wait()
	})
	<-m.waiting
	return m
}

// nextRound lets one round run to its end, and says how things stand then.
func (m *steppedMirror) nextRound(t *testing.T) string {
	m.proceed <- struct{}{}
	<-m.waiting
	status := Must(mirror.Statuses(t.Context(), m.DB, []config.Mirror{m.Settings}))(t)[0]
	stored := Must(m.Registry.Ledger.Size(t.Context()))(t)
	return fmt.Sprintf("stored=%d skipped=%d retrying=%d failing=%t",
		stored, status.Skipped, status.Retrying, status.Failure != "")
}

// A trouble that will pass skips no claim: it is stored once the trouble is over.
func TestAMirrorSkipsNothingDuringAnOutage(t *testing.T) {
	const (
		held     = "stored=0 skipped=0 retrying=0 failing=true"
		setAside = "stored=0 skipped=0 retrying=1 failing=false"
		caughtUp = "stored=1 skipped=0 retrying=0 failing=false"
	)

	t.Run("keys cannot be looked up, which is a 503", func(t *testing.T) {
		m := startSteppedMirror(t)
		m.keysDown.Store(true)
		Equal(t, "during the outage", m.nextRound(t), setAside)
		m.keysDown.Store(false)
		m.clock.Advance(time.Minute) // a failed lookup is remembered for a moment
		Equal(t, "after it", m.nextRound(t), caughtUp)
	})

	t.Run("the clock is behind", func(t *testing.T) {
		m := startSteppedMirror(t)
		m.clock.Advance(-time.Hour)
		Equal(t, "while the claim is in the future", m.nextRound(t), setAside)
		m.clock.Advance(time.Hour)
		Equal(t, "after it", m.nextRound(t), caughtUp)
	})

	t.Run("the commit fails", func(t *testing.T) {
		m := startSteppedMirror(t)
		Must(m.DB.Exec(t.Context(), "ALTER TABLE blocks RENAME TO hidden"))(t)
		Equal(t, "during the outage", m.nextRound(t), held)
		Must(m.DB.Exec(t.Context(), "ALTER TABLE hidden RENAME TO blocks"))(t)
		Equal(t, "after it", m.nextRound(t), caughtUp)
	})
}
