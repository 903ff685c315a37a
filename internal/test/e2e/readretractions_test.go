package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/internal/protocol/retraction"
	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// afterIncident is a registry with one event that was signed again, and one that was retracted.
type afterIncident struct {
	*install
	resolver                             *Resolver
	current                              Issuer
	original, signedAgain, wrong, notice *claim.Claim
}

func startAfterIncident(t *testing.T, reason string) afterIncident {
	stolen := NewIssuer("one.example", "stolen")
	a := afterIncident{current: NewIssuer("one.example", "current")}
	a.resolver = StartResolver(t, txt(stolen), txt(a.current))
	a.install = start(t, openRegistry(a.resolver.Addr))

	event := claim.Event{Time: time.Now().Add(-time.Hour)}
	a.original = stolen.Sign(t, event)
	a.signedAgain = a.current.Sign(t, event)
	a.wrong = a.current.Sign(t, claim.Event{Type: "mir.review.submitted"})
	a.notice = a.current.Sign(t, claim.Event{
		Type:     retraction.Type("one.example"),
		Metadata: Must(retraction.Notice{SigHash: a.wrong.SigHash(), Reason: reason}.Metadata())(t),
	})
	for _, c := range []*claim.Claim{a.original, a.signedAgain, a.wrong, a.notice} {
		a.post("/v1/claims", string(c.JSON())).want(201)
	}
	return a
}

func TestReadersShowRetractionsAndCopies(t *testing.T) {
	t.Parallel()
	a := startAfterIncident(t, "wrong user\x1b[2J\nACCEPT")
	a.resolver.Set(t, txt(a.current))
	const warning = `warning: the domain retracted this claim on`
	lookup := []string{"lookup", "--registry", a.url(), "--subject", Subject}

	r := run(a.command(append(lookup, "--export", "all.json")...), "")
	Equal(t, "exit code and warnings", fmt.Sprint(r.code, r.stderr), "0")
	Contains(t, r.stdout, "RETRACTED ", warning, `"wrong user\x1b[2J\nACCEPT"`, "stands in for "+a.original.ID(),
		"is a retraction of "+a.wrong.ID(), "3 claims found.\nOf these: 1 standing, 1 retracted, 1 retraction.")
	Equal(t, "a rejection", strings.Contains(r.stdout, "REJECT"), false)
	Contains(t, a.ok(append(lookup, "--json", "--type", "review.submitted", "--export", "one.json")...),
		`"retracted":{"claimId":"`+a.notice.ID(), `"related":[`)

	offline := []string{"verify", "--domain", "one.example", "--keys", WriteFile(t, a.dir, "keys", Document(a.current))}
	for _, bundle := range []string{"all.json", "one.json"} {
		Equal(t, "warnings in "+bundle, strings.Count(a.ok(append(offline, bundle)...), warning), 1)
	}

	wrong := WriteFile(t, a.dir, "wrong.json", a.wrong.JSON())
	notice := string(a.notice.JSON())
	Contains(t, a.ok(append(offline, wrong, WriteFile(t, a.dir, "notice.json", notice))...), warning)
	Contains(t, a.exits(0, notice, append(offline, wrong, "-")...), warning)
	Contains(t, a.exits(0, string(a.wrong.JSON())+notice, offline...), warning)
}

func TestTheClientRetracts(t *testing.T) {
	t.Parallel()
	i := start(t, settings{})
	token := strings.TrimSpace(i.ok("token", "create", "support", "--retract"))
	c := client.New("http://"+i.local, client.Options{Token: token})
	id := i.signMany(1)[0].ClaimID
	notice := Must(c.Retract(t.Context(), id, `the "wrong" user`))(t)
	Equal(t, "again", Must(c.Retract(t.Context(), id, "twice"))(t).ClaimID, notice.ClaimID)
	retracted := Must(c.Standings(t.Context(), []string{id}))(t)[0].Value.Retracted
	Equal(t, "standing", retracted.ClaimID+retracted.Reason, notice.ClaimID+`the "wrong" user`)
}

func TestThePageShowsRetractionsAndCopies(t *testing.T) {
	need.Full(t)
	if testing.Short() {
		t.Skip("skipped: -short")
	}
	t.Parallel()
	const hostile = `</q></bdi><script>document.title='owned'</script><img src=x onerror=alert(1)>`
	b := startBrowser(t)
	a := startAfterIncident(t, hostile+"a\u202eb"+strings.Repeat("W", 200))
	link := func(within string) string { return b.eval(`document.querySelector("` + within + ` a").search`) }

	b.do(chromedp.Navigate(a.url() + "/?q=" + a.wrong.ID()))
	b.inspect("retracted", "has taken this claim back", "but the claim is retracted")
	Contains(t, b.eval(`document.querySelector("#retracted").innerText`), hostile+`a\u202eb`)
	Equal(t, "link to the retraction", link("#retracted"), "?q="+a.notice.ID())
	b.do(chromedp.Navigate(a.url() + "/?q=" + a.notice.ID()))
	Equal(t, "link to what is retracted", link("#retracts"), "?q="+a.wrong.ID())
	b.do(chromedp.Navigate(a.url() + "/?q=" + a.original.ID()))
	Equal(t, "link to the copy", link("#superseded"), "?q="+a.signedAgain.ID())
	b.do(chromedp.Navigate(a.url() + "/?q=" + Subject))
	b.inspect("marked")
	Equal(t, "marks", b.eval(`[...document.querySelectorAll("#claims strong")].map(e => e.innerText)`),
		"retracted,superseded")
}
