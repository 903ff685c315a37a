package client_test

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/protocol/retraction"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/internal/vault"
	"github.com/mir-keyd/mir-keyd/registry"
	"github.com/mir-keyd/mir-keyd/verifier"
)

var (
	oldKey   = NewIssuer("shop.example", "old")
	newKey   = NewIssuer("shop.example", "new")
	stranger = NewIssuer("other.example", "")
	// dayOne is when the registries' clocks start.
	dayOne    = time.Now().UTC().Truncate(time.Second).Add(-24 * time.Hour)
	bySubject = client.Search{Subjects: []string{Subject}}
	byType    = client.Search{Subjects: []string{Subject}, Type: "transaction.completed"}
)

// published is what the domains show.
type published []Issuer

func (p published) Lookup(_ context.Context, domain string) (verifier.KeySet, error) {
	set := verifier.KeySet{Channel: verifier.HTTPS, TTL: time.Hour}
	for _, issuer := range p {
		if issuer.Domain == domain {
			set.Keys = append(set.Keys, issuer.Key)
		}
	}
	return set, nil
}

var allKeys = published{oldKey, newKey, stranger}

// revokedAt is what the domain shows once the old key has ended, some time into day one.
func revokedAt(offset time.Duration) published {
	ended := oldKey
	ended.Key.Expires = dayOne.Add(offset)
	return published{ended, newKey, stranger}
}

// peer is a real registry, which never learns that a key has ended, and whose answers can be rewritten.
type peer struct {
	*client.Client
	t        *testing.T
	clock    *Clock
	requests atomic.Int64
	// rewrite returns an empty answer for an outage.
	rewrite func(r *http.Request, answer string) string
}

func newPeer(t *testing.T, claims ...*claim.Claim) *peer {
	p := &peer{t: t, clock: NewClock(), rewrite: func(_ *http.Request, answer string) string { return answer }}
	p.clock.Advance(dayOne.Sub(p.clock.Now()))
	db := OpenDatabase(t, database.Options{Dir: filepath.Join(t.TempDir(), "data")})
	secrets := Must(vault.Open(t.Context(), db, vault.Source{Text: strings.Repeat("ab", 32)}))(t)
	service := registry.NewService(registry.NewLedger(db, p.clock.Now), registry.Options{
		Log:    Must(registry.OpenLog(t.Context(), secrets, "registry.example"))(t),
		Source: allKeys,
		Own:    func(string) *registry.OwnKeys { return nil },
		Accept: []string{"*"},
	})
	api := httpapi.NewRouter(slog.Default(), func(string, int, time.Duration) {}, service.Routes())
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p.requests.Add(1)
		answer := httptest.NewRecorder()
		api.ServeHTTP(answer, r)
		text := p.rewrite(r, answer.Body.String())
		if text == "" {
			answer.Code = http.StatusServiceUnavailable
		} else if text != answer.Body.String() {
			answer.Code = http.StatusOK
		}
		w.WriteHeader(answer.Code)
		fmt.Fprint(w, text)
	}))
	t.Cleanup(server.Close)
	p.Client = client.New(server.URL, client.Options{Tries: 1})
	return p.add(0, claims...)
}

// add stores claims some time after the last.
func (p *peer) add(later time.Duration, claims ...*claim.Claim) *peer {
	p.clock.Advance(later)
	for chunk := range slices.Chunk(claims, 1000) {
		var texts [][]byte
		for _, c := range chunk {
			texts = append(texts, c.JSON())
		}
		for _, result := range Must(p.SubmitBatch(p.t.Context(), texts))(p.t) {
			Equal(p.t, "refusal", result.Err, nil)
		}
	}
	return p
}

var standingMembers = regexp.MustCompile(`,"retracted":(null|\{[^}]*\}),"supersededBy":(null|"\w*")`)

// saying replaces the two members in every standing. An older registry says "".
func saying(members string) func(*http.Request, string) string {
	return func(_ *http.Request, answer string) string { return standingMembers.ReplaceAllString(answer, members) }
}

func pointingAt(id string) string { return `,"retracted":{"claimId":"` + id + `"}` }

func asksForRetractions(r *http.Request) bool {
	return strings.HasSuffix(r.FormValue("type"), retraction.Suffix)
}

func event(t *testing.T, by Issuer, n int) *claim.Claim {
	return by.Sign(t, claim.Event{Time: dayOne.Add(-time.Hour), Metadata: fmt.Appendf(nil, `{"n":%d}`, n)})
}

func retract(t *testing.T, by Issuer, target *claim.Claim) *claim.Claim {
	return by.Sign(t, claim.Event{
		Type:     retraction.Type(by.Domain),
		Subject:  target.Subject(),
		Time:     dayOne,
		Metadata: Must(retraction.Notice{SigHash: target.SigHash(), Reason: "a mistake"}.Metadata())(t),
	})
}

// reader looks up, and holds every bundle against the findings that it was made of.
type reader struct {
	*testing.T
	keys    published
	options verifier.Options
	limit   int
}

func (r reader) lookup(search client.Search, peers ...*peer) client.Findings {
	r.Helper()
	r.options.Source = r.keys
	l := client.Lookup{Verifier: verifier.New(r.options), Limit: r.limit}
	for _, p := range peers {
		l.Registries = append(l.Registries, p.Client)
	}
	findings := Must(l.Run(r.Context(), search))(r)

	bundle := Must(client.ParseBundle(Must(json.Marshal(findings.Bundle()))(r)))(r)
	verdicts := bundle.Verify(r.Context(), l.Verifier)
	Equal(r, "verdicts of the bundle", len(verdicts), len(findings.Records))
	for i, verdict := range verdicts {
		want := findings.Records[i].Verdict
		warnings := slices.DeleteFunc(verdict.Warnings, func(w string) bool { return strings.HasPrefix(w, "no proof") })
		Equal(r, "the bundle's verdict", fmt.Sprint(verdict.Result, warnings), fmt.Sprint(want.Result, want.Warnings))
	}
	return findings
}

// outline has a word for each record, and then the kind of each remark.
func outline(f client.Findings) string {
	var words []string
	for _, found := range f.Records {
		switch {
		case found.Stands():
			words = append(words, "stands")
		case !found.Verdict.Accepted():
			words = append(words, "rejected")
		case found.Retracted != nil:
			words = append(words, "retracted")
		default:
			words = append(words, "retraction")
		}
	}
	slices.Sort(words)
	for _, report := range f.Registries {
		for _, remark := range slices.Concat(report.Faults, report.Warnings) {
			words = append(words, "!"+string(remark.Kind))
		}
	}
	return strings.Join(words, " ")
}

func warnings(f client.Findings) (all string) {
	for _, found := range f.Records {
		all += fmt.Sprintln(found.Verdict.Warnings)
	}
	return all
}
