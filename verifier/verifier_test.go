package verifier_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/verifier"
)

var (
	first  = NewIssuer("shop.example", "first")
	second = NewIssuer("shop.example", "second")
)

type sourceFunc func(domain string) (verifier.KeySet, error)

func (f sourceFunc) Lookup(_ context.Context, domain string) (verifier.KeySet, error) {
	return f(domain)
}

func TestPolicyAtEachBoundary(t *testing.T) {
	now := time.Date(2026, 6, 1, 0, 0, 0, 0, time.UTC)
	expires, past := now.Add(-time.Hour), claim.ClockSkew+time.Nanosecond
	for name, c := range map[string]struct {
		options       verifier.Options
		when, expires time.Time
		want          claim.Code
		warnings      int
	}{
		"five minutes ahead":  {when: now.Add(claim.ClockSkew)},
		"further ahead":       {when: now.Add(past), want: claim.ClaimExpired},
		"at expiry plus skew": {when: expires.Add(claim.ClockSkew), expires: expires},
		"later than that":     {when: expires.Add(past), expires: expires, want: claim.KeyExpired},
		"before the key":      {when: first.Key.Created.Add(-time.Hour), warnings: 1},
		"at the maximum age":  {options: verifier.Options{MaxAge: time.Hour}, when: expires.Add(-claim.ClockSkew)},
		"past it":             {options: verifier.Options{MaxAge: time.Hour}, when: expires.Add(-past), want: claim.ClaimExpired},
		"expected domain":     {options: verifier.Options{Domain: "SHOP.example"}, when: now},
		"another domain":      {options: verifier.Options{Domain: "other.example"}, when: now, want: claim.DomainMismatch},
		"expired key refused": {options: verifier.Options{RejectExpiredKeys: true}, when: expires, expires: expires, want: claim.KeyExpired},
		"not yet expired":     {options: verifier.Options{RejectExpiredKeys: true}, when: now, expires: now},
	} {
		key := first.Key
		key.Expires = c.expires
		c.options.Pinned, c.options.Now = map[string][]claim.Key{"Shop.Example": {key}}, func() time.Time { return now }
		got := verifier.New(c.options).VerifyClaim(t.Context(), first.Sign(t, claim.Event{Time: c.when}))
		if got.Code != c.want || got.Accepted() != (c.want == "") || len(got.Warnings) != c.warnings {
			t.Errorf("%s: got %+v, want %q", name, got, c.want)
		}
	}
}

func TestKeysPinnedForOneDomainDoNotServeAnother(t *testing.T) {
	v := verifier.New(verifier.Options{Pinned: map[string][]claim.Key{first.Domain: {first.Key}}, Offline: true})
	Equal(t, "code", v.VerifyClaim(t.Context(), first.Sign(t, claim.Event{Domain: "bank.example"})).Code, claim.KeyNotFound)
}

func TestObservedKeyNeedsConsent(t *testing.T) {
	c := first.Sign(t, claim.Event{})
	for _, consent := range []bool{false, true} {
		got := verifier.New(verifier.Options{Offline: true, AcceptObserved: consent}).VerifyObserved(t.Context(), c, first.Key)
		Equal(t, "accepted", got.Accepted(), consent)
		Equal(t, "trust", got.Trust, verifier.Observed)
	}
	pinned := verifier.New(verifier.Options{Pinned: map[string][]claim.Key{first.Domain: {second.Key}}, AcceptObserved: true})
	Equal(t, "accepted against a pin", pinned.VerifyObserved(t.Context(), c, first.Key).Accepted(), false)
}

func TestVerdictJSON(t *testing.T) {
	text := Must(json.Marshal(verifier.Verdict{Result: verifier.Accept, Message: "m", Trust: verifier.Pinned}))(t)
	Equal(t, "JSON", string(text), `{"result":"ACCEPT","code":null,"message":"m","warnings":[],"trust":"pinned"}`)
}

func TestCacheHonoursLifetimeAndSpacesLookups(t *testing.T) {
	clock, lookups := NewClock(), 0
	set, failure := verifier.KeySet{Keys: []claim.Key{first.Key}, TTL: 24 * time.Hour}, error(nil)
	v := verifier.New(verifier.Options{Now: clock.Now, Source: sourceFunc(func(string) (verifier.KeySet, error) {
		lookups++
		return set, failure
	})})
	step := func(what string, wait time.Duration, issuer Issuer, accepted bool, wantLookups int) verifier.Verdict {
		t.Helper()
		clock.Advance(wait)
		got := v.VerifyClaim(t.Context(), issuer.Sign(t, claim.Event{}))
		Equal(t, what+": accepted", got.Accepted(), accepted)
		Equal(t, what+": lookups", lookups, wantLookups)
		return got
	}
	step("cold", 0, first, true, 1)
	step("cached", time.Hour-time.Second, first, true, 1)
	step("an hour at most", time.Second, first, true, 2)
	for i := range 50 {
		step("flood", 0, NewIssuer(first.Domain, fmt.Sprint(i)), false, 2)
	}
	set.Keys = append(set.Keys, second.Key)
	step("new key on a retry", 3*time.Second, second, true, 3)
	failure = errors.New("down")
	Equal(t, "unavailable", step("outage", 3*time.Second, NewIssuer(first.Domain, "x"), false, 4).Unavailable, true)
	step("fresh keys outlive a failed lookup", 0, first, true, 4)
	step("stale keys do not", time.Hour, first, false, 5)
}

func TestLookupsAreMergedAndOneSlowDomainHoldsUpNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		release, quick := make(chan struct{}), NewIssuer("quick.example", "")
		var lookups atomic.Int32
		v := verifier.New(verifier.Options{Source: sourceFunc(func(domain string) (verifier.KeySet, error) {
			if domain == first.Domain {
				lookups.Add(1)
				<-release
			}
			return verifier.KeySet{Keys: []claim.Key{first.Key, quick.Key}}, nil
		})})
		slow := first.Sign(t, claim.Event{})
		var waiting sync.WaitGroup
		for range 20 {
			waiting.Go(func() {
				if got := v.VerifyClaim(t.Context(), slow); !got.Accepted() {
					t.Errorf("got %+v", got)
				}
			})
		}
		synctest.Wait()
		Equal(t, "the quick domain", v.VerifyClaim(t.Context(), quick.Sign(t, claim.Event{})).Accepted(), true)
		close(release)
		waiting.Wait()
		Equal(t, "lookups", lookups.Load(), 1)
	})
}

func TestCacheIsBounded(t *testing.T) {
	many, lookups := []claim.Key{first.Key}, 0
	for i := range claim.MaxDocumentKeys - 1 {
		many = append(many, claim.Key{Public: claim.PublicKey{byte(i), byte(i >> 8)}})
	}
	v := verifier.New(verifier.Options{Source: sourceFunc(func(string) (verifier.KeySet, error) {
		lookups++
		return verifier.KeySet{Keys: many, TTL: time.Hour}, nil
	})})
	for i := range 61 { // the last is the first again, which must be gone by then
		v.VerifyClaim(t.Context(), first.Sign(t, claim.Event{Domain: fmt.Sprintf("d%d.example", i%60)}))
	}
	Equal(t, "lookups", lookups, 61)
}

func Example() {
	doc, err := claim.ParseDocument(Document(first)) // the domain's mir.json
	if err != nil {
		panic(err)
	}
	v := verifier.New(verifier.Options{Pinned: map[string][]claim.Key{"shop.example": doc.Keys}, Offline: true})

	verdict := v.Verify(context.Background(), []byte(`{"mir": 1}`))
	fmt.Println(verdict.Result, verdict.Code, verdict.Message)
	// Output: REJECT INVALID_SCHEMA member "type" is missing
}
