package signer_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/registry"
	"github.com/mir-keyd/mir-keyd/signer"
)

func signLines(t *testing.T, n *node.Node, lines ...string) []registry.Outcome {
	var texts []jsontext.Value
	for _, line := range lines {
		texts = append(texts, jsontext.Value(line))
	}
	return Must(n.Signer.SignJSON(t.Context(), nil, texts, signer.Request{Type: "account.created"}))(t)
}

// codes lists each outcome's warnings, with a bar between outcomes.
func codes(t *testing.T, outcomes ...registry.Outcome) string {
	t.Helper()
	all := make([]string, len(outcomes))
	for i, outcome := range outcomes {
		OK(t, outcome.Err)
		for _, w := range outcome.Record.Warnings {
			all[i] += w.Code
		}
	}
	return strings.Join(all, "|")
}

func wantDoubt(t *testing.T, n *node.Node, line, code string) {
	t.Helper()
	n.Config.Domains[0].Strict = false
	lenient := signLines(t, n, line)[0]
	Equal(t, line, codes(t, lenient), code)

	n.Config.Domains[0].Strict = true
	strict := signLines(t, n, line)[0]
	if code == "" || code == "FORMER_CORE_TYPE" {
		OK(t, strict.Err)
		return
	}
	warning := lenient.Record.Warnings[0]
	Fails(t, strict.Err, warning.Message, warning.Member, "strict")
	Equal(t, "status", httpapi.Public(strict.Err).Status, 400)
	Equal(t, "member", httpapi.Public(strict.Err).Member, warning.Member)
}

func TestADoubtIsAWarningOrUnderStrictARefusal(t *testing.T) {
	n := signingNode(t, "")
	n.Config.Domains[0].AllowPII = []string{"support"}
	for line, code := range map[string]string{
		`{"userId":"<nil>"}`:                                     "PLACEHOLDER_ID",
		`{"subject":"` + strings.Repeat("0", 64) + `"}`:          "PLACEHOLDER_ID",
		`{"userId":"5 "}`:                                        "DAMAGED_ID",
		`{"userId":5,"timestamp":""}`:                            "UNSET_DATE",
		`{"userId":5,"timestamp":"1601-01-01T00:00:00Z"}`:        "UNSET_DATE",
		`{"userId":5,"metadata":{"n":1e22}}`:                     "FRAGILE_NUMBER",
		`{"userId":5,"metadata":{"tel":"555 0132"}}`:             "PERSONAL_DATA",
		`{"userId":5,"type":"Policy.Warning"}`:                   "FORMER_CORE_TYPE",
		`{"userId":5,"type":"shop.example:policy.warning"}`:      "",
		`{"userId":5,"timestamp":null}`:                          "",
		`{"userId":5,"metadata":{"support":{"tel":"555 0132"}}}`: "",
	} {
		wantDoubt(t, n, line, code)
	}
	former := signLines(t, n, `{"userId":5,"type":"terms.violation"}`)[0]
	Contains(t, former.Record.Warnings[0].Message, "shop.example:terms.violation")

	plain := reconfigured(t, signingNode(t, ""), "subject = 'sha256'")
	wantDoubt(t, plain, `{"userId":"bob"}`, "SHORT_ID")
	wantDoubt(t, plain, `{"userId":"01ARZ3NDEKTSV4RRFFQ69G5FAV"}`, "")
}

func TestWhatAppsWereSeenToSend(t *testing.T) {
	dir := need.ReferenceData(t, "app-inputs")
	for file, code := range map[string]string{
		"placeholder-ids": "PLACEHOLDER_ID", "damaged-ids": "DAMAGED_ID", "unset-dates": "UNSET_DATE",
		"numbers": "FRAGILE_NUMBER", "personal": "PERSONAL_DATA", "former-core-types": "FORMER_CORE_TYPE",
		"short-ids": "SHORT_ID", "not-personal": "",
	} {
		n := signingNode(t, "")
		if code == "SHORT_ID" {
			n = reconfigured(t, n, "subject = '"+config.SubjectSHA256+"'")
		}
		for line := range strings.Lines(string(Must(os.ReadFile(filepath.Join(dir, file+".jsonl")))(t))) {
			wantDoubt(t, n, line, code)
		}
	}
}

func TestADoubtChangesNothingThatIsSignedOrStored(t *testing.T) {
	n := signingNode(t, "")
	const line = `{"userId":" 5","timestamp":"2020-01-01T00:00:00Z","idempotencyKey":"k"}`
	first := signLines(t, n, line)[0]
	secret := Must(n.Keys.SubjectSecret(t.Context(), "shop.example"))(t)
	Contains(t, string(first.Record.Claim), claim.SubjectHMAC(secret, "shop.example", " 5"))
	Equal(t, "a replay", codes(t, signLines(t, n, line)...), "DAMAGED_ID")

	bySubject := `{"subject":"` + claim.SubjectHMAC(secret, "shop.example", " 5") + `","timestamp":"2021-01-01T00:00Z"}`
	shared := signLines(t, n, `{"userId":" 5","timestamp":"2021-01-01T00:00Z"}`, bySubject)
	Equal(t, "one claim for two requests", codes(t, shared...), "DAMAGED_ID|")
}

func TestTwoKeysForOneClaim(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		n := signingNode(t, options.URL)
		row := func(user int, key string) string {
			return fmt.Sprintf(`{"userId":%d,"timestamp":"2020-01-01T00:00:00Z","idempotencyKey":%q}`, user, key)
		}
		for range 2 { // the second round is replays
			Equal(t, "a", codes(t, signLines(t, n, row(1, "a"))...), "")
			Equal(t, "b", codes(t, signLines(t, n, row(1, "b"))...), "SAME_CLAIM")
			Equal(t, "a batch", codes(t, signLines(t, n, row(2, "c"), row(2, "c"), row(2, "d"))...), "||SAME_CLAIM")
		}
		Equal(t, "no key", codes(t, signLines(t, n, row(1, ""))...), "")

		// Three days on, the keys are gone.
		Must(n.DB.Exec(t.Context(), "UPDATE claims SET ingested = ingested - ?", (72 * time.Hour).Microseconds()))(t)
		Must(n.DB.Exec(t.Context(), "DELETE FROM idempotency"))(t)
		for range 2 {
			Equal(t, "a rerun", codes(t, signLines(t, n, row(1, "a"), row(2, "c"), row(2, "d"))...), "||SAME_CLAIM")
		}
	})
}

func TestANumberIsDoubtedIfAndOnlyIfJSONBSpoilsItsClaim(t *testing.T) {
	n := signingNode(t, PostgresURL(t))
	for _, number := range []string{
		"1e21", "-2.5e22", "1.7976931348623157e308", "1e15", "1e-6", "1e-7", "-1.5e-300", "5e-324", "19.90", "-0.0",
		"0.30000000000000004", "9007199254740991",
	} {
		outcome := signLines(t, n, `{"userId":1,"metadata":{"n":`+number+`}}`)[0]
		doubted := codes(t, outcome) != ""
		const query = "SELECT CAST(CAST(CAST(? AS text) AS jsonb) AS text)"
		kept := Must(database.Value[string](t.Context(), n.DB, query, string(outcome.Record.Claim)))(t)
		before := Must(claim.Parse(outcome.Record.Claim))(t).Canonical()
		after := Must(claim.Parse([]byte(kept)))(t).Canonical()
		Equal(t, number+" is doubted", doubted, string(before) != string(after))
	}
}

func TestAnEpochNumberAndABadCharacterAreNamed(t *testing.T) {
	n := signingNode(t, "")
	for member, want := range map[string]string{
		`"timestamp":1700000000`: "epoch", `"timestamp":1.7e12`: "epoch", `"timestamp":"1700000000.5"`: "epoch",
		`"timestamp":"20260216"`: "must look like", `"timestamp":true`: "must be a string",
		`"type":"a.test:b-c.d"`: `"-" at character 9`,
	} {
		Fails(t, signLines(t, n, `{"userId":1,`+member+`}`)[0].Err, want)
	}
}

func TestSigningIsTriedEightTimes(t *testing.T) {
	for taken, wantErr := range map[int]error{7: nil, 8: httpapi.ErrOverloaded} {
		n := signingNode(t, "")
		now := time.Now().Truncate(time.Second)
		n.Signer.Now = func() time.Time { return now }
		for i := range taken {
			instant := now.Add(time.Duration(i) * time.Microsecond).Format(time.RFC3339Nano)
			OK(t, signLines(t, n, `{"userId":1,"timestamp":"`+instant+`"}`)[0].Err)
		}
		Equal(t, fmt.Sprint(taken, " instants taken"), signLines(t, n, `{"userId":1}`)[0].Err, wantErr)
	}
}
