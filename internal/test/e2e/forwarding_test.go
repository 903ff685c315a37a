package e2e

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/test/dnshost"
	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func forwardTo(urls ...string) (text string) {
	for _, url := range urls {
		text += fmt.Sprintf("[[forward]]\nurl = %q\n", url)
	}
	return text
}

func sortedClaims(records []record) string {
	lines := strings.Split(claimLines(records), "\n")
	slices.Sort(lines)
	return strings.Join(lines, "\n")
}

func TestEveryClaimArrivesOnceThroughOutagesLimitsAKillAndARotation(t *testing.T) {
	t.Parallel()
	quarter := need.Size(250, 750, 5000)
	a := newInstall(t, settings{})
	b := newInstall(t, openRegistry(a.dns))
	b.registry = "accept = ['shop.test']\nrate_limit = 120"
	b.writeConfig()
	a.tail = forwardTo("http://"+FreeAddr(t), b.url()) // the first is never up
	a.writeConfig()

	signed := a.serve().signMany(quarter)
	b.serve()
	// limit uses up the allowance of this address, until A has met the limit.
	limit := func() {
		Eventually(t, "B rate-limits A", func() bool {
			for n := 0; n < 500 && b.get("/v1/types").status != 429; n++ {
			}
			signed = append(signed, a.signMany(1)...)
			return strings.Contains(b.callLocal("GET", "/metrics", "").body, `code="429",listener="public",route="POST /v1/claims/ingest"`)
		})
	}
	limit()
	signed = append(signed, a.signMany(quarter)...)
	Eventually(t, "B has some", func() bool { return b.size() > 0 })
	a.kill()
	signed = append(signed, a.serve().signMany(quarter)...)
	b.process.Stop(syscall.SIGTERM)
	a.ok("rotate", "--wait")
	b.serve()
	limit()
	signed = append(signed, a.signMany(quarter)...)

	Eventually(t, "B has all", func() bool { return b.size() >= len(signed) })
	Equal(t, "B has exactly A's claims", sortedClaims(b.stored("shop.test")) == sortedClaims(signed), true)
	Eventually(t, "A knows", func() bool {
		return strings.Contains(run(a.command("status"), "").stdout, b.url()+": 0 waiting, 0 being retried, 0 refused")
	})
	Contains(t, a.exits(1, "", "status"), fmt.Sprintf(": %d waiting", len(signed)), "connection refused")
}

func TestARefusedClaimIsSetAsideAndCanBeSentAgain(t *testing.T) {
	t.Parallel()
	a := newInstall(t, settings{})
	b := start(t, settings{domain: "-", resolver: a.dns})
	a.tail = forwardTo(b.url())
	a.writeConfig()
	signed := a.serve().signMany(3)
	Eventually(t, "they are set aside", func() bool { return strings.Count(a.ok("forward", "list"), "DOMAIN_NOT_ACCEPTED") == 3 })
	Contains(t, a.exits(1, "", "status"), "3 refused", "registry.accept")
	Contains(t, a.callLocal("GET", "/metrics", "").body, `mir_forward_refused_claims{registry="`+b.url()+`"} 3`)

	b.registry = "accept = ['shop.test']"
	b.reload()
	a.ok("forward", "drop", signed[0].ClaimID)
	Contains(t, a.ok("forward", "retry"), "2 claims")
	Eventually(t, "they arrive", func() bool { return b.size() == 2 })
	a.ok("forward", "rewind")
	Eventually(t, "the dropped one arrives too", func() bool { return b.size() == 3 })
	Eventually(t, "all is well", func() bool { return run(a.command("status"), "").code == 0 })
}

func TestCronSendsTheBacklogWhenNoDaemonDoes(t *testing.T) {
	t.Parallel()
	h := dnshost.BIND(t)
	a, b := hosted(t, h, ""), newInstall(t, openRegistry(FreeAddr(t)))
	a.ok("sync")
	b.resolver = StartResolver(t, "_mir-key.shop.example. TXT "+a.activeKey().Public.TXT()).Addr
	a.tail = forwardTo(b.url())
	a.writeConfig()
	b.writeConfig()
	a.ok("sign", "--type", "account.created", "--user-id", "1")
	Contains(t, a.exits(1, "", "rotate", "--if-due"), "forwarding to "+b.url())
	b.serve()
	Equal(t, "cron's output", run(a.command("rotate", "--if-due"), ""), result{})
	Equal(t, "claims", b.size(), 1)
}

func TestRegistriesThatFeedEachOtherConvergeAndGoQuiet(t *testing.T) {
	t.Parallel()
	for name, link := range map[string]func(string) string{
		"forward": func(url string) string { return forwardTo(url) },
		"mirror": func(url string) string {
			return fmt.Sprintf("[[mirror]]\nurl = %q\ndomains = ['shop.test']\ninterval = '1s'", url)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a := newInstall(t, settings{})
			b := newInstall(t, openRegistry(a.dns))
			a.tail, b.tail = link(b.url()), link(a.url())
			a.writeConfig()
			b.writeConfig()
			signed := a.serve().signMany(450)
			b.serve()
			Eventually(t, "B has the first claims", func() bool { return b.size() == 450 })
			b.kill()
			signed = append(signed, a.signMany(50)...)
			b.serve()
			Eventually(t, "B has all", func() bool { return b.size() == 500 })

			// Quiet means that no database changes, and no claim is posted, for several rounds.
			activity := func() (text string) {
				for _, i := range []*install{a, b} {
					db := OpenDatabase(t, database.Options{Dir: i.path("mir-keyd-data")})
					text += fmt.Sprint(Must(database.All(t.Context(), db, database.Column[string],
						"SELECT position || failure FROM mirrors UNION ALL SELECT sent || failure FROM forwards"))(t))
					for line := range strings.Lines(i.callLocal("GET", "/metrics", "").body) {
						if strings.Contains(line, "_count") && strings.Contains(line, "ingest") {
							text += line
						}
					}
				}
				return text
			}
			Eventually(t, "both are quiet and well", func() bool {
				before := activity()
				time.Sleep(2500 * time.Millisecond)
				return activity() == before && run(a.command("status"), "").code+run(b.command("status"), "").code == 0
			})
			for _, i := range []*install{a, b} {
				Equal(t, "claims", sortedClaims(i.stored("shop.test")) == sortedClaims(signed), true)
			}
		})
	}
}

func TestAMirrorVerifiesAfreshAndCanBeRewound(t *testing.T) {
	t.Parallel()
	issuer := NewIssuer("partner.example", "")
	source, stale := start(t, openRegistry(StartResolver(t, txt(issuer)).Addr)), StartResolver(t)
	source.post("/v1/claims", signedBy(t, issuer, "{}")).want(201)
	i := start(t, settings{domain: "-", resolver: stale.Addr, tail: fmt.Sprintf("[[mirror]]\nurl = %q\ndomains = ['partner.example']\ninterval = '1s'", source.url())})
	Eventually(t, "the claim is skipped", func() bool { return strings.Contains(i.ok("status"), "1 skipped") })
	Equal(t, "claims", i.size(), 0)
	Contains(t, i.ok("mirror", "list", "--registry", source.url()), "KEY_NOT_FOUND")
	Contains(t, i.ok("mirror", "retry"), "1 claim queued")
	Contains(t, i.ok("mirror", "drop"), "0 claims")
	Contains(t, i.exits(1, "", "mirror", "retry", "claim_0"), "not set aside")
	i.exits(2, "", "mirror", "drop", "")
	stale.Set(t, txt(issuer))
	i.ok("mirror", "rewind")
	Eventually(t, "it arrives", func() bool { return i.size() == 1 })
	Contains(t, i.ok("audit"), "mirror.retried", "mirror.rewound")
}

func TestVerifyCallsAnOutageAnOutage(t *testing.T) {
	t.Parallel()
	// The site's address is not public, so it is never dialled, and DNS has only the newer key.
	resolver := StartResolver(t, "partner.example. A 127.0.0.1", txt(NewIssuer("partner.example", "new")))
	i := newInstall(t, settings{domain: "-", resolver: resolver.Addr})
	old := signedBy(t, NewIssuer("partner.example", "old"), "{}")
	Contains(t, i.exits(1, old+"\n"+old, "verify"), "KEY_NOT_FOUND", "this is an outage", "2 of the rejected")
}
