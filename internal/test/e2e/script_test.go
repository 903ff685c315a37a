package e2e

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
	"golang.org/x/text/encoding/unicode"

	"github.com/mir-keyd/mir-keyd/claim"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestScripts(t *testing.T) {
	t.Parallel()
	testscript.Run(t, testscript.Params{Dir: "testdata/script", RequireExplicitExec: true, Setup: func(env *testscript.Env) error {
		env.Setenv("MIR_KEYD_CONFIG", "mir-keyd.toml") // never the machine's own
		env.Setenv("GORACE", "atexit_sleep_ms=0")
		return nil
	}})
}

func TestVerifyReadsEveryShapeOfFile(t *testing.T) {
	t.Parallel()
	i, issuer := newInstall(t, settings{}), NewIssuer("shop.test", "")
	WriteFile(t, i.dir, "mir.json", "\uFEFF"+string(Document(issuer)))
	good := string(issuer.Sign(t, claim.Event{Metadata: []byte(`{"city":"Zürich"}`)}).JSON())
	bad, pretty := strings.Replace(good, "ü", "u", 1), strings.NewReplacer(",", ",\r\n  ", "{", "{\r\n").Replace(good)
	wrap := func(c string) string { return `{"claimId":"x","domain":"shop.test","claim":` + c + "}" }
	const accept, invalid, schema = "ACCEPT", "INVALID_SIGNATURE", "INVALID_SCHEMA"
	for input, want := range map[string][]string{
		pretty: {accept}, "\uFEFF" + good: {accept}, wrap(pretty): {accept},
		Must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(good + "\r\n" + good))(t): {accept, accept},
		"[" + good + "," + wrap(bad) + "]":                             {accept, invalid},
		good + "\r\n\r\n" + good[:40] + "\n" + good:                    {accept, schema, accept},
		listOf("data", wrap(good), wrap(`{"a":1,"a":2}`)):              {accept, schema},
		listOf("results", `{"record":`+wrap(good)+"}", `{"error":{}}`): {accept, schema},
		bad[:len(bad)-1] + `,"claim":` + good + "}":                    {schema},
		`{"claim":` + good + `,"claim":` + bad + "}":                   {schema},
		strings.Replace(wrap(good), "shop.test", "a.test", 1):          {"DOMAIN_MISMATCH"},
		"{}": {schema}, "<html>": {schema}, "": nil, "[]": nil, listOf("data"): nil,
	} {
		r := run(i.command("verify", "--json", "--domain", "shop.test", "--keys", "mir.json"), input)
		var got []string
		for line := range strings.Lines(r.stdout) {
			verdict := decode[struct{ Result, Code string }](t, line)
			got = append(got, cmp.Or(verdict.Code, verdict.Result))
		}
		Equal(t, input, fmt.Sprint(got), fmt.Sprint(want))
		Equal(t, "succeeded on "+input, r.code == 0, len(want) > 0 && !slices.ContainsFunc(want, func(s string) bool { return s != accept }))
	}
	output := i.exits(1, `{"\u001b[2J\u009b\u202e":1}`+"\n"+`{"error":"x","message":"`+"\u009b\u202e"+`"}`, "verify")
	Equal(t, "control characters reach the terminal", strings.ContainsAny(output, "\x1b\u009b\u202e"), false)
}

func TestExitCodesOfMisuse(t *testing.T) {
	t.Parallel()
	i := newInstall(t, settings{})
	Contains(t, i.exits(1, "", "status"), "no installation")
	Contains(t, run(i.command("keys", "list"), "").stderr, "a new one was created")
	for args, want := range map[string]string{
		"init --domain a.test --cron": "--webroot", "sing": "sign", "keys lsit": "list", "token": "create", "token create": "NAME is missing", "status --verbose": "unknown flag",
		"verify --keys mir.json": "--domain", "verify --max-age 30": "duration", "verify absent.json": "absent.json",
		"status --domain a.test": "not a [[domain]]", "--config absent.toml status": "init", "revoke": "--all", "revoke --all": "--yes",
		"revoke --all --yes --at 2999-01-01": "future", "token create a --type reveiw.*": "did you mean", "sign --user-id 1": "type is missing",
	} {
		Contains(t, i.exits(2, "", strings.Fields(args)...), want)
	}
}
