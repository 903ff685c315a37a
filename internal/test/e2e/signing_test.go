package e2e

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestSignTakesWhatAppsSend(t *testing.T) {
	eachEngine(t, settings{lifecycle: "allow_pii = ['support']"}, func(t *testing.T, i *install) {
		subject := decode[struct{ Subject string }](t, i.callLocal("POST", "/v1/subject", `{"userId":"12345678901234567890"}`).want(200).body).Subject
		var signed []record
		for body, want := range map[string]string{
			`{"type":"Review.Submitted","userId":12345678901234567890}`:                        subject,
			`{"type":"shop.test:loyalty.earned","subject":"` + strings.ToUpper(subject) + `"}`: subject,
			"\uFEFF" + event: `"type":"mir.transaction.completed"`,
			eventWith(`"domain":"SHOP.Test.","metadata":null,"timestamp":null`):   `"domain":"shop.test"`,
			eventWith(`"timestamp":"2026-02-16 17:30:00.5+02"`):                   `"timestamp":"2026-02-16T15:30:00.5Z"`,
			eventWith(`"metadata":{"z":1.50,"a":"<\u0000>"}`):                     `"metadata":{"a":"<\u0000>","z":1.5}`,
			eventWith(`"metadata":{"f":"icon@2x.png","support":"a@example.com"}`): "icon@2x.png",
		} {
			signed = append(signed, i.sign(body, "Content-Type", "application/x-www-form-urlencoded").want(201, want).record())
		}
		for _, r := range signed {
			i.get("/v1/claims/"+r.ClaimID).want(200, string(r.Claim))
		}
		i.exits(0, claimLines(signed), "verify")
	})
}

func TestSignRefusesWithTheMemberAndTheFix(t *testing.T) {
	t.Parallel()
	i := start(t, settings{})
	ahead := time.Now().Add(time.Hour).Format(time.RFC3339)
	for body, want := range map[string][]string{
		eventWith(`"timestamp":"2026-02-16T15:30:00"`):                                                {`"member":"timestamp"`, "add Z"},
		eventWith(`"timestamp":"` + ahead + `"`):                                                      {`"member":"timestamp"`, "5 minutes ahead"},
		eventWith(`"timestamp":1771255800`):                                                           {`"member":"timestamp"`, "a string such as"},
		`{"type":"transaction.complete","userId":1}`:                                                  {`"member":"type"`, "mir.transaction.completed"},
		`{"type":"account.created","user_id":1}`:                                                      {`"member":"user_id"`, `did you mean \"userId\"`},
		`{"type":"account.created","userId":1.5}`:                                                     {`"member":"userId"`, "integer"},
		`{"type":"account.created","userId":""}`:                                                      {`"member":"userId"`, "empty"},
		`{"userId":1}`:                                                                                {"type is missing"},
		eventWith(`"userId":2`):                                                                       {"appears twice"},
		eventWith(`"subject":"` + Subject + `"`):                                                      {"not both"},
		eventWith(`"domain":"other.test"`):                                                            {"not configured"},
		eventWith(`"metadata":{"id":9007199254740993}`):                                               {"metadata.id", "as a string"},
		eventWith(`"metadata":{"9":1,"10":2}`):                                                        {"metadata.9", "with a letter"},
		eventWith(`"metadata":{"a":{"b":"+14155552671"}}`):                                            {`"member":"metadata.a.b"`, "phone", "allow_pii"},
		eventWith(`"metadata":{"n":1e400}`):                                                           {"CANONICALIZATION_ERROR"},
		eventWith(`"metadata":[]`):                                                                    {"must be an object"},
		eventWith(`"metadata":{"s":"` + strings.Repeat("x", 4089) + `"}`):                             {"4096 bytes"},
		eventWith(`"metadata":` + strings.Repeat(`{"a":`, 65) + "1" + strings.Repeat("}", 65)):        {"64 levels"},
		eventWith(`"metadata":{"a":` + strings.Repeat("[", 30000) + strings.Repeat("]", 30000) + "}"): {"64 levels"},
		"": {"JSON object"}, "type=a&userId=1": {"JSON object"}, event + event: {"more text"},
	} {
		i.sign(body).want(400, want...)
	}
	i.sign(event+strings.Repeat(" ", 64<<10)).want(413, "64 KiB")
	i.callLocal("POST", "/v1/sign/batch", listOf("requests", slices.Repeat([]string{event}, 1001)...)).want(413, "1000")
	i.callLocal("GET", "/v1/sign", "").want(405, `"error":"method_not_allowed"`)
	i.post("/v1/sign", event).want(404)
	Equal(t, "claims stored", len(i.stored("shop.test")), 0)
}

func TestPlainHashRefusesGuessableIDs(t *testing.T) {
	t.Parallel()
	i := start(t, settings{lifecycle: "subject = 'sha256'"})
	i.sign(event).want(201, claim.SubjectSHA256("shop.test", "u-1001"))
	for _, id := range []string{"42", `"42"`, `"a@example.com"`, `"+14155552671"`, `"123-45-6789"`} {
		i.sign(`{"type":"account.created","userId":`+id+`}`).want(400, "hmac")
	}
}

func TestEqualEventsAreDistinctClaimsAndRetriesAreOne(t *testing.T) {
	eachEngine(t, settings{}, func(t *testing.T, i *install) {
		equal := i.callLocal("POST", "/v1/sign/batch", listOf("requests", slices.Repeat([]string{event}, 1000)...)).batch()
		Equal(t, "statuses", equal.statuses(), fmt.Sprint(slices.Repeat([]int{201}, 1000)))

		answers := make([]response, 16)
		var racing sync.WaitGroup
		for n := range answers {
			racing.Go(func() { answers[n] = i.sign(event, "Idempotency-Key", "order-1") })
		}
		racing.Wait()
		slices.SortFunc(answers, func(a, b response) int { return b.status - a.status })
		first := answers[0].want(201).body
		i.kill()
		for _, retry := range append(answers[1:], i.serve().sign(` {"userId":"u-1001", "type":"mir.transaction.completed"}`, "Idempotency-Key", "order-1")) {
			Equal(t, "the retry's record", retry.want(200).body, first)
		}
		i.sign(eventWith(`"metadata":{}`), "Idempotency-Key", "order-1").want(409)

		keyed, dated := eventWith(`"idempotencyKey":"order-2"`), eventWith(`"timestamp":"2026-01-01T00:00:00Z"`)
		mixed := listOf("requests", keyed, `{"type":1}`, keyed, eventWith(`"idempotencyKey":"order-1"`), dated, dated, "7")
		Equal(t, "mixed batch", i.callLocal("POST", "/v1/sign/batch", mixed).batch().statuses(), "[201 400 200 200 201 200 400]")
		Equal(t, "claims stored", len(i.stored("shop.test")), 1003)
	})
}

func TestTokens(t *testing.T) {
	eachEngine(t, settings{}, func(t *testing.T, i *install) {
		as := func(token string) []string { return []string{"Authorization", "bearer " + strings.TrimSpace(token)} }
		scoped := as(i.ok("token", "create", "reviews", "--type", "review.*", "--expires", "90d"))
		const review = `{"type":"review.submitted","userId":1}`
		i.sign(event, scoped...).want(403, "mir.review.*")
		i.callLocal("GET", "/v1/token", "", scoped...).want(200, `"name":"reviews"`, `"expires":"20`)
		i.sign(review, scoped...).want(201)
		i.ok("token", "revoke", "reviews")
		i.sign(review, scoped...).want(401)

		brief := as(i.ok("token", "create", "brief", "--expires", "1s"))
		Eventually(t, "the token expires", func() bool { return i.sign(event, brief...).status == 401 })
		i.sign(event, as(i.ok("token", "create", "peer", "--partner"))...).want(403, "partner")
		for _, route := range []string{"POST /v1/sign", "POST /v1/sign/batch", "POST /v1/subject", "GET /v1/token", "GET /v1/status"} {
			method, path, _ := strings.Cut(route, " ")
			i.callLocal(method, path, "", "Authorization", "").want(401)
		}
	})
}

func TestReadRoutes(t *testing.T) {
	eachEngine(t, settings{}, func(t *testing.T, i *install) {
		var ids []string
		for day := 1; day <= 3; day++ {
			ids = append(ids, i.sign(fmt.Sprintf(`{"type":"account.created","subject":%q,"timestamp":"2026-01-0%dT00:00:00Z"}`, Subject, day)).want(201).record().ClaimID)
		}
		for path, want := range map[string][]string{
			"/v1/claims?type=account.created":                                  {ids[2], ids[1], ids[0]},
			"/v1/subjects/" + strings.ToUpper(Subject) + "/claims?limit=5000":  {ids[2], ids[1], ids[0]},
			"/v1/claims?domain=SHOP.TEST&order=timestamp:asc&after=2026-01-01": ids[1:],
			"/v1/claims?domain=shop.test&before=2026-01-02T01:00:00+01:00":     ids[:1],
			"/v1/claims?domain=other.test":                                     nil,
		} {
			var got []string
			for _, r := range decode[page](t, i.get(path).want(200).body).Data {
				got = append(got, r.ClaimID)
			}
			Equal(t, path, fmt.Sprint(got), fmt.Sprint(want))
		}
		cursor := decode[page](t, i.get("/v1/claims?domain=shop.test&limit=1").want(200, `"hasMore":true,"total":3`).body).Pagination.Cursor
		for params, want := range map[string]string{
			"": "unfiltered", "after=2026-01-01": "unfiltered", "subjekt=a": `did you mean \"subject\"`, "subject=abc": "64 hex",
			"domain=a.test&limit=0": "limit", "domain=a.test&order=new": "timestamp:desc", "domain=a.test&after=2026-01-01T00:00:00": "zone",
			"domain=a.test&domain=b.test": "twice", "domain=a.test&cursor=" + cursor[1:]: "cursor",
			"domain=a.test&order=timestamp:asc&cursor=" + cursor: "belongs to order", "domain=a.test'%20OR%201=1--": "host name",
		} {
			i.get("/v1/claims?"+params).want(400, want)
		}
		i.get("/v1/claims/claim_abc").want(404, `"code":"NOT_FOUND"`)
		found := i.post("/v1/claims/batch", listOf("claimIds", `"`+ids[1]+`"`, `"claim_abc"`, `"`+ids[0]+`"`)).batch()
		Equal(t, "batch", found.statuses()+found.Results[2].Record.ClaimID, "[200 404 200]"+ids[0])
		i.post("/v1/claims/batch", listOf("claimIds", slices.Repeat([]string{`"a"`}, 101)...)).want(413, "100")
	})
}
