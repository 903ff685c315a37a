package client_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/client"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/verifier"
)

func TestEverySearchFindsTheRetraction(t *testing.T) {
	t.Parallel()
	r := reader{T: t, keys: allKeys}
	wrong := event(t, newKey, 1)
	notice := retract(t, newKey, wrong)
	p := newPeer(t, notice, wrong, event(t, newKey, 2))
	p.rewrite = saying("")

	for name, c := range map[string]struct {
		search   client.Search
		want     string
		requests int64
	}{
		"subject": {bySubject, "retracted retraction stands", 6},
		"domain":  {client.Search{Domain: "shop.example"}, "retracted retraction stands", 6},
		"type":    {byType, "retracted stands", 8},
		"dates":   {client.Search{Domain: "shop.example", Before: dayOne}, "retracted stands", 8},
	} {
		p.requests.Store(0)
		Equal(t, name, outline(r.lookup(c.search, p)), c.want)
		Equal(t, name+": requests", p.requests.Load(), c.requests)
	}
	findings := r.lookup(byType, p)
	want := client.Retracted{ClaimID: notice.ID(), Reason: "a mistake", At: dayOne}
	Equal(t, "retracted", *findings.Records[1].Retracted, want)
	Equal(t, "related", findings.Related[0].Retracts, wrong.ID())
}

func TestARetractionAtOneRegistryIsEnough(t *testing.T) {
	t.Parallel()
	r := reader{T: t, keys: allKeys}
	wrong := event(t, newKey, 1)
	lacking := newPeer(t, wrong)
	other := newPeer(t, retract(t, newKey, wrong), retract(t, newKey, event(t, newKey, 2)))
	findings := r.lookup(byType, lacking, other)
	Equal(t, "filtered", outline(findings), "retracted !lacks")
	Equal(t, "related", len(findings.Related), 1)
}

func TestStandingIsOnlyAPointer(t *testing.T) {
	t.Parallel()
	r := reader{T: t, keys: allKeys}
	wrong := event(t, newKey, 1)
	notice := retract(t, newKey, wrong)
	p := newPeer(t, wrong, notice)
	p.rewrite = func(r *http.Request, answer string) string {
		if asksForRetractions(r) {
			return `{"data":[]}`
		}
		return saying(pointingAt(notice.ID()))(r, answer)
	}
	Equal(t, "hidden from listings", outline(r.lookup(byType, p)), "retracted")

	p.rewrite = func(r *http.Request, answer string) string {
		if asksForRetractions(r) {
			return ""
		}
		return saying("")(r, answer)
	}
	Equal(t, "down when asked", outline(r.lookup(byType, p)), "!unreachable")

	p = newPeer(t, event(t, newKey, 2), notice)
	for _, lie := range []string{
		pointingAt(notice.ID()), pointingAt("../log"), `,"supersededBy":"` + notice.ID() + `"`,
	} {
		p.rewrite = saying(lie)
		Equal(t, lie, outline(r.lookup(byType, p)), "stands !unconfirmed")
	}
}

func TestAnAlteredRetractionIsAFault(t *testing.T) {
	t.Parallel()
	honest, wrong := event(t, newKey, 1), event(t, newKey, 2)
	p := newPeer(t, honest, retract(t, newKey, wrong))
	p.rewrite = func(_ *http.Request, answer string) string {
		return strings.ReplaceAll(answer, fmt.Sprintf("%x", wrong.SigHash()), fmt.Sprintf("%x", honest.SigHash()))
	}
	Equal(t, "outcome", outline(reader{T: t, keys: allKeys}.lookup(byType, p)), "stands !altered")
}

func TestWhichRetractionsCount(t *testing.T) {
	t.Parallel()
	wrong := event(t, newKey, 1)
	notice := retract(t, oldKey, wrong)
	early := newPeer(t, wrong, notice)
	late := newPeer(t, wrong).add(2*time.Hour, notice)
	logless := newPeer(t, wrong, notice)
	logless.rewrite = func(r *http.Request, answer string) string {
		if r.URL.Path == "/v1/log" {
			return "<html>"
		}
		return answer
	}
	foreign := newPeer(t, wrong, retract(t, stranger, wrong))
	for _, p := range []*peer{early, late, foreign} {
		p.rewrite = saying("")
	}

	ended := reader{T: t, keys: revokedAt(time.Hour)}
	strict := reader{T: t, keys: revokedAt(time.Hour), options: verifier.Options{RejectExpiredKeys: true}}
	behind := func() time.Time { return dayOne.Add(-30 * time.Minute) }
	slowClock := reader{T: t, keys: allKeys, options: verifier.Options{Now: behind}}
	purged := reader{T: t, keys: published{newKey}}
	trusting := reader{T: t, keys: published{newKey}, options: verifier.Options{AcceptObserved: true}}
	for name, c := range map[string]struct {
		reader  reader
		peers   []*peer
		counts  bool
		warning string
	}{
		"before the key ended":     {ended, []*peer{early}, true, "the domain retracted"},
		"after":                    {ended, []*peer{late}, false, "does not count: it arrived after"},
		"the earliest proven":      {ended, []*peer{late, early}, true, "the domain retracted"},
		"early, but not proven":    {ended, []*peer{late, logless}, false, "does not count: it arrived after"},
		"never proven":             {ended, []*peer{logless}, false, "may have been retracted"},
		"expired keys are refused": {strict, []*peer{early}, true, "the domain retracted"},
		"dated ahead":              {slowClock, []*peer{early}, true, "the domain retracted"},
		"a registry's key":         {purged, []*peer{early}, false, "only a registry vouches"},
		"which is accepted":        {trusting, []*peer{early}, true, "the domain retracted"},
		"another domain":           {ended, []*peer{foreign}, false, "names a claim of another domain"},
	} {
		findings := c.reader.lookup(bySubject, c.peers...)
		Equal(t, name, findings.Records[1].Retracted != nil, c.counts)
		Contains(t, warnings(findings), c.warning)
	}
}

func TestACopyStandsInForItsOriginal(t *testing.T) {
	t.Parallel()
	original, signedAgain := event(t, oldKey, 1), event(t, newKey, 1)
	both := newPeer(t, original, signedAgain)
	onlyCopy := newPeer(t, signedAgain)
	for name, keys := range map[string]published{
		"still accepted": revokedAt(time.Hour),
		"rejected":       revokedAt(-2 * time.Hour),
		"purged":         {newKey},
	} {
		findings := reader{T: t, keys: keys}.lookup(bySubject, both, onlyCopy)
		Equal(t, name, outline(findings)+warnings(findings), "stands[]\n")
		Equal(t, name+": the copy", findings.Records[0].ClaimID, signedAgain.ID())
		Equal(t, name+": the original", findings.Records[0].Supersedes[0].ClaimID, original.ID())
	}

	// The old key is the best here, and a rejected copy must not hide what is accepted.
	findings := reader{T: t, keys: revokedAt(-time.Minute)[:1]}.lookup(bySubject, both)
	Equal(t, "beside a rejected copy", findings.Records[0].ClaimID, original.ID())
	findings = reader{T: t, keys: published{stranger}}.lookup(bySubject, both)
	Equal(t, "none accepted", outline(findings), "rejected rejected !unverified !unverified")

	// An older program wrote both into a bundle's records.
	r := reader{T: t, keys: revokedAt(time.Hour)}
	bundle := r.lookup(bySubject, both).Bundle()
	bundle.Records, bundle.Related = append(bundle.Records, bundle.Related...), nil
	verdicts := bundle.Verify(t.Context(), verifier.New(verifier.Options{Source: r.keys}))
	Contains(t, fmt.Sprint(verdicts[1].Warnings), "superseded by its copy "+signedAgain.ID())
}

func TestTheLimitPartsNoFamily(t *testing.T) {
	t.Parallel()
	original, signedAgain := event(t, oldKey, 1), event(t, newKey, 1)
	r := reader{T: t, keys: revokedAt(-2 * time.Hour), limit: 1}

	p := newPeer(t, signedAgain, original) // the later arrival is listed first
	p.rewrite = saying(`,"supersededBy":"` + signedAgain.ID() + `"`)
	Equal(t, "the copy is cut off", outline(r.lookup(bySubject, p)), "stands !incomplete")

	p = newPeer(t, original, signedAgain, retract(t, newKey, original))
	p.rewrite = saying("")
	Equal(t, "the retracted original is cut off", outline(r.lookup(byType, p)), "retracted !incomplete")

	later := newKey.Sign(t, claim.Event{Time: dayOne.Add(time.Minute)})
	p = newPeer(t, later, retract(t, newKey, later))
	p.rewrite = saying("")
	Equal(t, "the retraction is cut off", outline(r.lookup(bySubject, p)), "retracted !incomplete")
}

func TestRetractionsCostFewRequests(t *testing.T) {
	t.Parallel()
	var claims []*claim.Claim
	for n := range 30 {
		c := newKey.Sign(t, claim.Event{Subject: fmt.Sprintf("%064x", n), Time: dayOne})
		claims = append(claims, c, retract(t, newKey, c))
	}
	p := newPeer(t, claims...)
	r := reader{T: t, keys: allKeys}
	search := client.Search{Type: "transaction.completed"}
	p.requests.Store(0)
	Equal(t, "by domain", outline(r.lookup(search, p)), strings.TrimSpace(strings.Repeat("retracted ", 30)))
	Equal(t, "requests", p.requests.Load(), 8)

	p.rewrite = func(r *http.Request, answer string) string {
		if !asksForRetractions(r) {
			return answer
		}
		const endless = `{"data":[{"claim":%s}],"pagination":{"hasMore":true,"cursor":"%d"}}`
		return fmt.Sprintf(endless, retract(t, newKey, event(t, newKey, 0)).JSON(), p.requests.Load())
	}
	p.requests.Store(0)
	Contains(t, outline(r.lookup(search, p)), "!incomplete")
	Equal(t, "bounded", p.requests.Load() < 30, true)
}
