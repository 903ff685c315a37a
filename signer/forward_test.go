package signer_test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/registry"
	"github.com/mir-keyd/mir-keyd/signer"
)

func TestMain(m *testing.M) { os.Exit(Run(m)) }

// forwarding returns a forwarder of five claims, numbered in their metadata.
func forwarding(t *testing.T, options database.Options, remote http.HandlerFunc) (*signer.Forwarder, *Clock) {
	server, clock, db := httptest.NewServer(onlySubmissions(remote)), NewClock(), OpenDatabase(t, options)
	t.Cleanup(server.Close)
	f := &signer.Forwarder{Settings: config.Forward{URL: server.URL}, DB: db, Ledger: registry.NewLedger(db, clock.Now), Now: clock.Now}
	for n := range 5 {
		c := NewIssuer("shop.example", "").Sign(t, claim.Event{Metadata: fmt.Appendf(nil, `{"n":%d}`, n)})
		Must(f.Ledger.Append(t.Context(), []registry.Entry{{Claim: c, Text: c.JSON()}}))(t)
	}
	return f, clock
}

// onlySubmissions makes a registry that has no other route.
func onlySubmissions(remote http.HandlerFunc) http.Handler {
	routes := http.NewServeMux()
	routes.Handle("POST /v1/claims", remote)
	routes.Handle("POST /v1/claims/ingest", remote)
	return routes
}

func number(text []byte) int {
	var c struct{ Metadata struct{ N int } }
	_ = json.Unmarshal(text, &c)
	return c.Metadata.N
}

func state(t *testing.T, f *signer.Forwarder) string {
	s := Must(f.Status(t.Context()))(t)
	return fmt.Sprintf("backlog=%d retrying=%d refused=%d", s.Backlog, s.Retrying, s.Refused)
}

func TestKeyNotFoundIsRetriedForADayAndAnOutageForEver(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		answers := map[int]string{1: "422 KEY_NOT_FOUND", 2: "503 KEY_LOOKUP_FAILED", 3: "422 KEY_EXPIRED"}
		f, clock := forwarding(t, options, func(w http.ResponseWriter, r *http.Request) {
			var batch struct{ Claims []json.RawMessage }
			_ = json.NewDecoder(r.Body).Decode(&batch)
			var results []string
			for _, text := range batch.Claims {
				status, code, _ := strings.Cut(cmp.Or(answers[number(text)], "201"), " ")
				results = append(results, fmt.Sprintf(`{"status":%s,"error":{"code":%q,"message":"why\u0000\u001b"}}`, status, code))
			}
			fmt.Fprintf(w, `{"results":[%s]}`, strings.Join(results, ","))
		})
		Fails(t, f.Flush(t.Context()), "refused 1")
		clock.Advance(24*time.Hour - time.Second)
		OK(t, f.Flush(t.Context()))
		Equal(t, "within a day", state(t, f), "backlog=0 retrying=2 refused=1")
		clock.Advance(time.Hour)
		Fails(t, f.Flush(t.Context()), "refused 1")
		Equal(t, "after it", state(t, f), "backlog=0 retrying=1 refused=2")
		Equal(t, "the reason", Must(f.Refusals(t.Context(), 1))(t)[0].Message, `why\u0000\u001b`)

		clear(answers)
		Equal(t, "queued again", Must(f.Retry(t.Context(), 0))(t), 3)
		OK(t, f.Flush(t.Context()))
		Equal(t, "in the end", state(t, f), "backlog=0 retrying=0 refused=0")
	})
}

func TestARegistryWithoutABatchRouteGetsSinglePosts(t *testing.T) {
	var got []int
	limited := false
	f, _ := forwarding(t, database.Options{Dir: t.TempDir()}, func(w http.ResponseWriter, r *http.Request) {
		text, _ := io.ReadAll(r.Body)
		switch n := number(text); {
		case r.URL.Path != "/v1/claims":
			http.NotFound(w, r)
		case n == 2 && !limited:
			limited = true
			w.Header().Set("Retry-After", "1")
			w.WriteHeader(http.StatusTooManyRequests)
		case n == 3:
			http.Error(w, `{"error":"duplicate_claim"}`, http.StatusConflict)
		default:
			got = append(got, n)
			fmt.Fprint(w, `{"claimId":"claim_1"}`)
		}
	})
	OK(t, f.Flush(t.Context()))
	Equal(t, "posted", fmt.Sprint(got), "[0 1 2 4]")
	Equal(t, "state", state(t, f), "backlog=0 retrying=0 refused=0")
}

func TestABatchThatIsTooLargeIsSplit(t *testing.T) {
	delivered := 0
	f, _ := forwarding(t, database.Options{Dir: t.TempDir()}, func(w http.ResponseWriter, r *http.Request) {
		var batch struct{ Claims []json.RawMessage }
		if _ = json.NewDecoder(r.Body).Decode(&batch); len(batch.Claims) > 1 {
			w.WriteHeader(http.StatusRequestEntityTooLarge)
			return
		}
		delivered++
		fmt.Fprint(w, `{"results":[{"status":201}]}`)
	})
	OK(t, f.Flush(t.Context()))
	Equal(t, "delivered", delivered, 5)
}

func TestOnlyARegistrysAnswerMovesTheCursor(t *testing.T) {
	for _, answer := range []string{"200 <html>", "200 {}", `200 {"results":[{"status":201}]}`, "301 ", "401 {}", "403 <html>", "404 ", "502 "} {
		f, _ := forwarding(t, database.Options{Dir: t.TempDir()}, func(w http.ResponseWriter, _ *http.Request) {
			status, body, _ := strings.Cut(answer, " ")
			w.Header().Set("Location", "/elsewhere")
			w.WriteHeader(Must(strconv.Atoi(status))(t))
			fmt.Fprint(w, body)
		})
		Fails(t, f.Flush(t.Context()))
		Equal(t, answer, state(t, f), "backlog=5 retrying=0 refused=0")
		Equal(t, "needs attention", Must(f.Status(t.Context()))(t).NeedsAttention(), true)
	}
}
