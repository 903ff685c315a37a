package e2e

import (
	"testing"

	"github.com/mir-keyd/mir-keyd/client"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestAForwarderRetriesWhatIsOverAQuota(t *testing.T) {
	t.Parallel()
	issuer := newInstall(t, settings{})
	limited := openRegistry(issuer.dns)
	limited.registry += "\nquota = 2"
	registry := start(t, limited)
	issuer.tail = "[[forward]]\nurl = '" + registry.url() + "'\n"
	issuer.writeConfig()
	records := issuer.serve().signMany(3)

	Eventually(t, "one claim is set aside", func() bool { return len(decode[[]struct{}](t, issuer.ok("forward", "list", "--json"))) == 1 })
	Contains(t, issuer.ok("forward", "list"), "QUOTA_EXCEEDED", "2 claims a day")
	registry.post("/v1/claims", string(records[2].Claim)).want(429, "QUOTA_EXCEEDED")

	registry.registry = "accept = ['*', 'shop.test']\nquota = 2\nrate_limit = 0"
	registry.writeConfig()
	registry.reload()
	issuer.ok("forward", "retry")
	Eventually(t, "it is delivered", func() bool { return registry.size() == 3 })
}

func TestListingsByKeyAndSince(t *testing.T) {
	t.Parallel()
	i := start(t, settings{})
	first := i.sign(eventWith(`"timestamp":"2026-01-02T00:00:00Z"`)).record().parsed(t)
	i.ok("rotate", "--wait")
	i.sign(eventWith(`"timestamp":"2026-01-01T00:00:00Z"`)).want(201)

	for _, q := range []client.Query{{Key: first.KeyFingerprint()}, {Since: first.Time()}} {
		q.Domain = i.domain
		page := Must(client.New(i.url(), client.Options{}).Page(t.Context(), q))(t)
		Equal(t, "claims", len(page.Records), 1)
		Equal(t, "which", page.Records[0].ClaimID, first.ID())
	}
	found := decode[client.Findings](t, i.ok("lookup", "--registry", i.url(), "--domain", i.domain, "--since", "2026-01-02", "--json"))
	Equal(t, "found by lookup", len(found.Records), 1)

	for _, flags := range [][]string{
		{"--domain", i.domain, "--subject", ""},
		{"--domain", i.domain, "--subject", first.Subject() + ","},
		{"--domain", i.domain, "--key", ""},
		{"--domain", "", "--type", first.Type()},
	} {
		Contains(t, i.exits(2, "", append([]string{"lookup", "--registry", i.url()}, flags...)...), "is empty")
	}
}
