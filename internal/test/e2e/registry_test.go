package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/mir-keyd/mir-keyd/claim"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// openRegistry is the settings of a registry that takes any domain's claims.
func openRegistry(resolver string) settings {
	return settings{domain: "-", resolver: resolver, registry: "accept = ['*']\nrate_limit = 0"}
}

func txt(issuer Issuer) string {
	return "_mir-key." + issuer.Domain + ". 1 TXT " + issuer.Key.Public.TXT()
}

func signedBy(t *testing.T, issuer Issuer, metadata string) string {
	return string(issuer.Sign(t, claim.Event{Metadata: []byte(metadata)}).JSON())
}

func TestIngestion(t *testing.T) {
	resolver := StartResolver(t)
	eachEngine(t, settings{resolver: resolver.Addr, registry: "accept = ['Partner.example']\nrate_limit = 0"}, func(t *testing.T, i *install) {
		partner, stranger, newer := NewIssuer("partner.example", ""), NewIssuer("stranger.example", ""), NewIssuer("partner.example", "newer")
		resolver.FailWith(0)
		resolver.Set(t, txt(partner), txt(stranger))
		good := signedBy(t, partner, `{"s":"a\u0000<b>"}`)
		spaced := strings.ReplaceAll(good, ",", " ,\r\n\t")
		id := i.post("/v1/claims", spaced).want(201, spaced).record().ClaimID
		i.post("/v1/claims", good).want(200, spaced)
		i.get("/v1/claims/"+id).want(200, spaced)
		i.get("/v1/claims?domain=partner.example").want(200, spaced)

		other := signedBy(t, partner, "{}")
		items := []string{
			other, other, strings.Replace(good, "<b>", "<c>", 1), signedBy(t, stranger, "{}"), signedBy(t, newer, "{}"),
			`{"mir":1,"mir":1}`, strings.Replace(good, `{"s"`, `{"n":1e999,"s"`, 1), string(partner.Sign(t, claim.Event{Time: time.Now().Add(time.Hour)}).JSON()),
		}
		Equal(t, "batch", i.post("/v1/claims/ingest", listOf("claims", items...)).batch().statuses(), "[201 200 422 403 422 400 400 422]")
		for n, code := range []string{2: "INVALID_SIGNATURE", "DOMAIN_NOT_ACCEPTED", "KEY_NOT_FOUND", "INVALID_SCHEMA", "CANONICALIZATION_ERROR", "CLAIM_EXPIRED"} {
			Contains(t, i.post("/v1/claims", items[n]).body, code)
		}
		i.post("/v1/claims/ingest", listOf("claims", slices.Repeat([]string{"{}"}, 1001)...)).want(413)
		i.post("/v1/verify", items[3]).want(200, `"result":"ACCEPT"`, `"trust":"discovered"`)
		i.post("/v1/verify", items[2]).want(200, `"result":"REJECT"`)
		i.get("/v1/domains/stranger.example").want(404)
		Equal(t, "claims stored", i.size(), 2)

		resolver.Set(t, txt(partner), txt(newer))
		Eventually(t, "a new key is accepted on a retry", func() bool { return i.post("/v1/claims", items[4]).status == 201 })
		resolver.FailWith(dns.RcodeServerFailure)
		unknown := signedBy(t, NewIssuer("partner.example", "unknown"), "{}")
		Eventually(t, "an outage is no verdict", func() bool { return i.post("/v1/claims", unknown).status == 503 })
		i.post("/v1/claims", good).want(200)
		i.get("/v1/domains/partner.example").want(200, `"reachable":false`, `"standing":"published"`)
	})
}

func TestErase(t *testing.T) {
	eachEngine(t, settings{}, func(t *testing.T, i *install) {
		const marker = "words-to-be-erased"
		i.signMany(20)
		body := eventWith(`"metadata":{"note":"` + marker + `"}`)
		signed := i.sign(body, "Idempotency-Key", "k").want(201).record()
		Equal(t, "Cache-Control", i.get("/v1/claims/"+signed.ClaimID).header.Get("Cache-Control"), "public, max-age=240")
		checkpoint := i.get("/v1/log/checkpoint").body
		i.exits(2, "", "erase", signed.ClaimID)
		i.ok("erase", signed.ClaimID, "--reason", "request 17")

		for _, path := range []string{"", "/status", "/proof"} {
			i.get("/v1/claims/"+signed.ClaimID+path).want(410, "ERASED")
		}
		i.post("/v1/claims", string(signed.Claim)).want(410)
		i.sign(body, "Idempotency-Key", "k").want(410)
		i.get("/v1/subjects/"+signed.parsed(t).Subject()+"/claims").want(200, `"total":20`)
		Equal(t, "listed", len(i.stored("shop.test")), 20)
		Equal(t, "checkpoint", i.get("/v1/log/checkpoint").body, checkpoint)
		Contains(t, i.ok("erase", "--list"), signed.ClaimID, "request 17")
		for _, file := range Must(filepath.Glob(i.path("mir-keyd-data", "*.db*")))(t) {
			Equal(t, "the content is in "+file, strings.Contains(string(Must(os.ReadFile(file))(t)), marker), false)
		}
	})
}

func TestRateLimitsAndCORS(t *testing.T) {
	t.Parallel()
	i := start(t, settings{registry: "rate_limit = 2"})
	partner := "Bearer " + strings.TrimSpace(i.ok("token", "create", "peer", "--partner"))
	first := i.get("/v1/types", "Authorization", "Bearer wrong").want(200)
	Equal(t, "headers", first.header.Get("X-RateLimit-Limit")+first.header.Get("X-RateLimit-Remaining")+first.header.Get("Access-Control-Allow-Origin"), "21*")
	i.get("/v1/types").want(200)
	limited := i.get("/v1/types", "X-Forwarded-For", "203.0.113.9").want(429, "RATE_LIMITED")
	Equal(t, "Retry-After and CORS", limited.header.Get("Retry-After") != "" && limited.header.Get("Access-Control-Allow-Origin") == "*", true)
	Equal(t, "a partner's limit", i.get("/v1/types", "Authorization", partner).want(200).header.Get("X-RateLimit-Limit"), "6000")
	i.get(claim.DocumentPath).want(200)
	i.get("/health").want(200, `"database":"ok"`, `"signing":"ok"`)
	i.callLocal("GET", "/v1/types", "").want(200)
	send(t, "OPTIONS", i.url()+"/v1/claims/batch", "").want(204)

	i.registry = "serve = 'local'"
	i.reload()
	i.get("/v1/types").want(404)
	i.get(claim.DocumentPath).want(200)
}

func TestSummaryAndTypes(t *testing.T) {
	schema := WriteFile(t, t.TempDir(), "s.json", "\uFEFF"+`{"required":["points"],"properties":{"points":{"type":"integer","minimum":1}}}`)
	eachEngine(t, settings{tail: fmt.Sprintf("[[type]]\nname = 'shop.test:loyalty.earned'\nschema_file = %q", schema)}, func(t *testing.T, i *install) {
		sign := func(claimType, when, metadata string) response {
			return i.sign(fmt.Sprintf(`{"type":%q,"subject":%q,"timestamp":%q,"metadata":%s}`, claimType, Subject, when, metadata))
		}
		const own = "shop.test:loyalty.earned"
		sign(own, "2026-01-01T00:30:00+01:00", "null").want(400, "metadata lacks points")
		sign(own, "2026-01-01T00:30:00+01:00", `{"points":0}`).want(400, "metadata.points", "minimum")
		sign(own, "2026-01-01T00:30:00+01:00", `{"points":5}`).want(201)
		for _, when := range []string{"2026-01-04T23:59:59Z", "2026-01-05T00:00:00Z", "1969-12-31T23:00:00Z", "1970-01-01T01:00:00Z"} {
			sign("account.updated", when, "null").want(201)
		}
		summary := "/v1/subjects/" + Subject + "/summary"
		i.get(summary).want(200, `"total":5,"firstSeen":"1969-12-31T23:00:00Z","lastSeen":"2026-01-05T00:00:00Z"`,
			`"byType":{"mir.account.updated":4,"`+own+`":1},"byDomain":{"shop.test":5}`, `{"1969-12":1,"1970-01":1,"2025-12":1,"2026-01":2}`)
		i.get(summary+"?interval=week&after=2020-01-01").want(200, `{"2026-W01":2,"2026-W02":1}`)
		i.get(summary+"?interval=day&type="+own).want(200, `{"2025-12-31":1}`)
		i.get(summary+"?interval=year").want(400, "day, week or month")
		i.get("/v1/hints?subject="+Subject).want(200, `"count":5`, `"logSize":5`, i.stored("shop.test")[4].IngestedAt)

		Equal(t, "core types", strings.Count(i.get("/v1/types").want(200, own).body, `"core":true`), 20)
		i.get("/v1/types/"+own).want(200, `"minimum":1`)
		i.get("/v1/types/no.such").want(404)
		etag := i.get(summary).header.Get("ETag")
		i.get(summary, "If-None-Match", "W/"+etag).want(304)
		sign("account.closed", "2026-02-01T00:00:00Z", "null")
		i.get(summary, "If-None-Match", etag).want(200)
	})
}
