package registry

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/internal/vault"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// sites is any number of domains with one key each.
type sites struct {
	mu      sync.Mutex
	keys    map[string]claim.Key
	lookups int
}

func newSites() *sites { return &sites{keys: map[string]claim.Key{}} }

func (s *sites) publish(issuer Issuer) Issuer {
	s.keys[issuer.Domain] = issuer.Key
	return issuer
}

func (s *sites) Lookup(_ context.Context, domain string) (verifier.KeySet, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lookups++
	key, up := s.keys[domain]
	if !up {
		return verifier.KeySet{}, errors.New("down")
	}
	return verifier.KeySet{Keys: []claim.Key{key}, Channel: verifier.HTTPS, TTL: time.Hour}, nil
}

func call(s *Service, method, path string, body []byte) *httptest.ResponseRecorder {
	recorder := httptest.NewRecorder()
	router := httpapi.NewRouter(slog.Default(), func(string, int, time.Duration) {}, s.Routes())
	router.ServeHTTP(recorder, httptest.NewRequest(method, path, bytes.NewReader(body)))
	return recorder
}

func get(t testing.TB, s *Service, path string, status int) string {
	t.Helper()
	answer := call(s, http.MethodGet, path, nil)
	Equal(t, "the status of "+path[:min(len(path), 200)], answer.Code, status)
	return answer.Body.String()
}

func post(s *Service, text []byte) *httptest.ResponseRecorder {
	return call(s, http.MethodPost, "/v1/claims", text)
}

// fresh returns a claim that is like no other.
func fresh(t *testing.T, issuer Issuer, claimType string) []byte {
	return issuer.Sign(t, claim.Event{Type: claimType, Time: epoch, Metadata: fmt.Appendf(nil, `{"n":%d}`, time.Now().UnixNano()%1e15)}).JSON()
}

func forged(t *testing.T, issuer Issuer) []byte {
	return bytes.Replace(fresh(t, issuer, ""), []byte(`"n":`), []byte(`"m":`), 1)
}

func TestADomainEntersTheHistoryWithItsFirstValidClaim(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		clock, sites := NewClock(), newSites()
		s := newService(t, options, clock.Now, sites)
		sites.publish(shop)
		recheck := func() {
			clock.Advance(2 * time.Hour)
			OK(t, s.Recheck(t.Context(), time.Hour))
		}

		Equal(t, "a forged claim", post(s, forged(t, shop)).Code, 422)
		get(t, s, "/v1/domains/shop.example", 404)
		get(t, s, "/v1/keys/"+shop.Key.Public.Fingerprint(), 404)
		recheck()
		Equal(t, "lookups", sites.lookups, 1)

		Equal(t, "a valid claim", post(s, fresh(t, shop, "")).Code, 201)
		Equal(t, "lookups, of which the history needs none of its own", sites.lookups, 2)
		Contains(t, get(t, s, "/v1/domains/shop.example", 200), shop.Key.Public.Fingerprint())
		recheck()
		Equal(t, "lookups with a recheck", sites.lookups, 3)

		// As an earlier release would have noted it.
		Must(s.Ledger.db.Exec(t.Context(), "INSERT INTO seen_domains VALUES ('noise.example', 1, 1, 0)"))(t)
		OK(t, s.Recheck(t.Context(), time.Hour))
		Equal(t, "lookups of a domain without claims", sites.lookups, 3)
	})
}

// The verifier may have a domain's keys long after the lookup itself was dropped.
func TestNoClaimIsStoredUnderAKeyThatTheHistoryLacks(t *testing.T) {
	sites := newSites()
	s := newService(t, database.Options{Dir: t.TempDir()}, time.Now, sites)
	sites.publish(shop)
	post(s, forged(t, shop))
	s.untracked.Purge()

	delete(sites.keys, shop.Domain)
	Contains(t, post(s, fresh(t, shop, "")).Body.String(), "KEY_LOOKUP_FAILED")
	sites.publish(NewIssuer(shop.Domain, "another key"))
	Contains(t, post(s, fresh(t, shop, "")).Body.String(), "KEY_LOOKUP_FAILED")
	Equal(t, "stored", Must(s.Ledger.Size(t.Context()))(t), 0)

	other := sites.publish(NewIssuer("other.example", ""))
	post(s, forged(t, other))
	s.untracked.Purge()
	Equal(t, "a domain that answers again", post(s, fresh(t, other, "")).Code, 201)
	get(t, s, "/v1/keys/"+other.Key.Public.Fingerprint(), 200)
}

func TestEachDomainThatOnlyTheStarAcceptsHasAQuota(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		clock, sites := NewClock(), newSites()
		clock.Advance(clock.Now().Truncate(oneDay).Add(oneDay + 23*time.Hour).Sub(clock.Now()))
		processes := []*Service{newService(t, options, clock.Now, sites), newService(t, options, clock.Now, sites)}
		for _, s := range processes {
			s.Quota, s.Accept = 3, []string{"*", "named.example"}
		}
		s := processes[0]
		statuses := func(issuer Issuer, n int) (got string) {
			for i := range n {
				got += fmt.Sprint(post(processes[i%2], fresh(t, sites.publish(issuer), "")).Code, " ")
			}
			return strings.TrimSpace(got)
		}

		first := fresh(t, sites.publish(shop), "")
		post(s, first)
		post(s, forged(t, shop))
		Equal(t, "in two processes", statuses(shop, 3), "201 201 429")
		refusal := post(s, fresh(t, shop, ""))
		Contains(t, refusal.Body.String(), "QUOTA_EXCEEDED", "shop.example has used its quota of 3 claims a day", "registry.accept")
		Equal(t, "Retry-After", refusal.Header().Get("Retry-After"), "3600")
		Equal(t, "a known claim", post(s, first).Code, 200)
		Equal(t, "a domain that is named", statuses(NewIssuer("named.example", ""), 4), "201 201 201 201")
		OK(t, Must(s.Ingest(t.Context(), []jsontext.Value{fresh(t, shop, "")}, s.accepts))(t)[0].Err) // a mirror's

		other := sites.publish(NewIssuer("other.example", ""))
		batch := fmt.Appendf(nil, `{"claims":[%s,%s]}`, fresh(t, shop, ""), fresh(t, other, ""))
		Contains(t, call(s, "POST", "/v1/claims/ingest", batch).Body.String(), `[{"status":429`, `{"status":201`)
		padded := append(fresh(t, other, ""), strings.Repeat(" ", claimUnit)...)
		Equal(t, "a padded claim", post(s, padded).Code, 201)
		Equal(t, "which counted twice", statuses(other, 1), "429")

		for n := range siteShares {
			Equal(t, "a subdomain", statuses(NewIssuer(fmt.Sprintf("n%d.many.co.uk", n), ""), 3), "201 201 201")
		}
		Equal(t, "one too many", statuses(NewIssuer("last.many.co.uk", ""), 1), "429")
		Equal(t, "another site", statuses(NewIssuer("few.co.uk", ""), 1), "201")

		clock.Advance(time.Hour)
		Equal(t, "the next day", statuses(shop, 4), "201 201 201 429")
	})
}

func TestTypesAndNewSubdomainsHaveQuotas(t *testing.T) {
	clock, sites := NewClock(), newSites()
	s := newService(t, database.Options{Dir: t.TempDir()}, clock.Now, sites)
	s.Quota = 1_000_000
	sites.publish(shop)
	var texts []jsontext.Value
	for n := range maxTypes + 1 {
		texts = append(texts, fresh(t, shop, fmt.Sprintf("mir.a.n%d", n)))
	}
	outcomes := Must(s.ingest(t.Context(), texts, s.accepts, s.Quota))(t)
	OK(t, outcomes[maxTypes-1].Err)
	Fails(t, outcomes[maxTypes].Err, "quota of 1000 claim types")
	Equal(t, "a type that it has", post(s, fresh(t, shop, "mir.a.n0")).Code, 201)

	Must(s.Ledger.db.Exec(t.Context(), "UPDATE quotas SET used = ? WHERE name = 'new *.shop.example'", maxNewDomains-1))(t)
	Equal(t, "the last new subdomain", post(s, fresh(t, sites.publish(NewIssuer("a.shop.example", "")), "")).Code, 201)
	Contains(t, post(s, fresh(t, sites.publish(NewIssuer("b.shop.example", "")), "")).Body.String(), "1000 new subdomains a day")
	get(t, s, "/v1/domains/b.shop.example", 404)
}

// The service's view of its own keys is never refreshed here, as if another process had just revoked.
func TestIngestionMeetsARevocationInItsCommit(t *testing.T) {
	revokedAt := epoch.Add(time.Hour)
	for name, c := range map[string]struct {
		purge         bool
		channel       verifier.Channel // none for a process that has no settings for the domain
		before, after string
	}{
		"revoked":         {false, verifier.HTTPS, `"claimId"`, "KEY_EXPIRED"},
		"purged":          {true, verifier.HTTPS, "KEY_NOT_FOUND", "KEY_NOT_FOUND"},
		"revoked in DNS":  {false, verifier.DNS, "KEY_NOT_FOUND", "KEY_NOT_FOUND"},
		"purged, and new": {true, "", "KEY_NOT_FOUND", "KEY_NOT_FOUND"},
	} {
		t.Run(name, func(t *testing.T) {
			EachEngine(t, func(t *testing.T, options database.Options) {
				sites := newSites()
				s := newService(t, options, time.Now, sites)
				sites.publish(shop)
				fingerprint := shop.Key.Public.Fingerprint()
				if c.channel != "" {
					own := &OwnKeys{Published: map[string]claim.Key{fingerprint: shop.Key}, Channel: c.channel}
					s.Own = func(string) *OwnKeys { return own }
				}
				dated := func(offset time.Duration) []byte {
					return shop.Sign(t, claim.Event{Time: revokedAt.Add(offset)}).JSON()
				}
				Equal(t, "beforehand", post(s, dated(time.Hour)).Code, 201)

				revoke(t, s.Ledger.db, revokedAt, c.purge)
				Contains(t, post(s, dated(claim.ClockSkew)).Body.String(), c.before)
				Contains(t, post(s, dated(claim.ClockSkew+1)).Body.String(), c.after)
				Equal(t, "a known claim", post(s, dated(time.Hour)).Code, 200)
			})
		})
	}
}

// revoke has the real keystore revoke shop's key.
func revoke(t *testing.T, db *database.DB, at time.Time, purge bool) {
	secrets := Must(vault.Open(t.Context(), db, vault.Source{Text: strings.Repeat("ab", 32)}))(t)
	store := keystore.NewStore(db, secrets, slog.New(slog.DiscardHandler))
	OK(t, store.Ensure(t.Context(), epoch, []*config.Domain{{Name: shop.Domain, Subject: config.SubjectHMAC}}, HasClaims))
	Must(store.Update(t.Context(), shop.Domain, func(ring *keystore.Ring) error {
		ring.Keys = append(ring.Keys, keystore.Key{Key: shop.Key, Fingerprint: shop.Key.Public.Fingerprint(), State: keystore.Retired})
		ring.Revoke(at, at, purge, ring.Find(shop.Key.Public))
		return nil
	}))(t)
}
