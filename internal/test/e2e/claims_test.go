package e2e

import (
	"encoding/hex"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestRetractingOverHTTP(t *testing.T) {
	partner := NewIssuer("partner.example", "")
	resolver := StartResolver(t, txt(partner))
	eachEngine(t, settings{resolver: resolver.Addr, registry: "accept = ['*']\nrate_limit = 0"}, func(t *testing.T, i *install) {
		wrong := i.sign(event).want(201).record()
		foreign := i.post("/v1/claims", signedBy(t, partner, "{}")).want(201).record()
		retract := func(id, body string) response { return i.callLocal("POST", "/v1/claims/"+id+"/retract", body) }
		const reason = `{"reason":"<b>twice</b>"}`
		retract(wrong.ClaimID, reason).want(403, "--retract")
		i.sign(`{"type":"SHOP.test:claim.retracted","userId":"u-1001","metadata":{"sigHash":"`+wrong.SigHash+`"}}`).want(403, "--retract")

		i.tail = "[[domain]]\nname = 'other.test'\nwebroot = 'www'\n"
		i.writeConfig()
		for _, scope := range [][]string{{"--type", "account.*"}, {"--domain", "other.test"}} {
			i.token = strings.TrimSpace(i.ok(append([]string{"token", "create", "only" + scope[0], "--retract"}, scope...)...))
			retract(wrong.ClaimID, reason).want(403, "token only")
		}
		i.token = strings.TrimSpace(i.ok("token", "create", "support", "--retract"))
		retract(foreign.ClaimID, reason).want(403, "only partner.example")
		retract("claim_"+strings.Repeat("0", 32), reason).want(404)
		for body, want := range map[string]string{
			`{}`: "missing", `{"reason":" "}`: "empty", `{"reason":"asked by ann@example.com"}`: "e-mail",
			`{"reason":"` + strings.Repeat("é", 501) + `"}`: "500 characters",
		} {
			retract(wrong.ClaimID, body).want(400, want)
		}
		Equal(t, "claims so far", i.size(), 2)

		answers := make([]response, 8)
		var racing sync.WaitGroup
		for n := range answers {
			racing.Go(func() { answers[n] = retract(wrong.ClaimID, reason) })
		}
		racing.Wait()
		retraction, statuses := answers[0].record(), map[int]int{}
		for _, answer := range answers {
			statuses[answer.status]++
			Equal(t, "the retraction", answer.record().ClaimID, retraction.ClaimID)
		}
		Equal(t, "new and known", [2]int{statuses[201], statuses[200]}, [2]int{1, 7})
		Equal(t, "its metadata", string(retraction.parsed(t).Metadata()), `{"reason":"<b>twice</b>","sigHash":"`+wrong.SigHash+`"}`)
		retract(retraction.ClaimID, reason).want(400, "final")
		Contains(t, i.ok("audit"), wrong.ClaimID+" by token support#1")
		Contains(t, i.exits(2, "", "erase", retraction.ClaimID, "--reason=x"), "stands again", "--yes")

		// As an older release would have left it.
		i.kill()
		db := OpenDatabase(t, database.Options{Dir: i.path("mir-keyd-data"), URL: i.database})
		for _, undo := range []string{"UPDATE claims SET asker = 0", "DELETE FROM asked", "DELETE FROM retractions"} {
			Must(db.Exec(t.Context(), undo))(t)
		}
		i.launch().get("/v1/claims/"+wrong.ClaimID+"/status").want(200, retraction.ClaimID)

		for _, path := range []string{"/v1/claims?domain=shop.test", "/v1/claims/" + retraction.ClaimID + "/status", "/?q=" + retraction.ClaimID} {
			Equal(t, path+" shows the trail", strings.Contains(i.get(path).body, "support"), false)
		}
	})
}

func TestSelectionsOnTheCommandLine(t *testing.T) {
	t.Parallel()
	i := newInstall(t, settings{})
	key := NewIssuer("shop.test", "")
	i.ok("keys", "import", WriteFile(t, i.dir, "seed", hex.EncodeToString(key.Private.Seed())))
	since := time.Now().UTC().Format(time.RFC3339Nano)
	signed := i.serve().sign(event).want(201).record()
	i.sign(backdated(1)).want(201)
	i.post("/v1/claims", strings.ReplaceAll(signedBy(t, key, "{}"), ",", ",\r\n")).want(201)
	i.ok("sign", "--type", "account.created", "--user-id", "u-2")

	var tokens []string
	for line := range strings.Lines(i.ok("claims", "list", "--json", "--domain", "SHOP.test.")) {
		tokens = append(tokens, decode[struct{ Token string }](t, line).Token)
	}
	Equal(t, "tokens", strings.Join(tokens, ","), "app,app,ingested,mir-keyd sign")
	used := decode[[]struct {
		Claims   int
		LastUsed time.Time
	}](t, i.ok("token", "list", "--json"))[0]
	Equal(t, "the token's use", used.Claims == 2 && !used.LastUsed.IsZero(), true)

	for args, want := range map[string]string{
		"erase --reason=x --yes":                                                 "say which claims",
		"erase --reason=x --yes --domain=shop.test --user-id=":                   "it is empty",
		"erase --domain=shop.test --yes --reason --dry-run":                      "the reason itself is missing",
		"erase --reason=for:u-1001 --yes --user-id=u-1001":                       "holds the user's ID",
		"erase --reason=x --domain=shop.test":                                    "--yes",
		"claims resign --yes --except-token=ap":                                  "no token has been named",
		"claims retract --yes --token=app":                                       "--reason is missing",
		"claims retract --yes --reason=x --since=2026-02-01 --before=2026-01-01": "the earlier",
	} {
		Contains(t, i.exits(2, "", strings.Fields(args)...), want)
	}
	Contains(t, i.exits(1, "", "claims", "retract", "--yes", "--reason=x", signed.ClaimID, "claim_"+strings.Repeat("f", 32)), "no claim has this ID")
	Contains(t, i.exits(1, "n\n", "claims", "retract", "--reason=x", "--token=app"), "2 to retract", "nothing was changed")
	dry := run(i.command("claims", "retract", "--reason=x", "--token=app", "--since", since, "--dry-run", "--yes"), "")
	Contains(t, dry.stdout+dry.stderr, "1 to retract", "leaves out 1 claim", "--arrived-since")
	i.ok("erase", "--reason=x", "--domain=shop.test", "--dry-run", "--yes")
	Equal(t, "claims that are left", len(i.stored("shop.test")), 4)

	i.tail = forwardTo("http://" + FreeAddr(t))
	i.writeConfig()
	Contains(t, i.exits(1, "", "erasure", "send", signed.ClaimID), "not erased here")
	Contains(t, i.ok("erase", signed.ClaimID, "--reason=x"), "Erased "+signed.ClaimID, "erasure send")
	Contains(t, i.ok("erasure", "send", "--since", since, "--json"), `"claims":1`)
	Contains(t, i.ok("erasure", "list", "out-1"), signed.ClaimID)
}
