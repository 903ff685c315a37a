package e2e

import (
	"os"
	"strings"
	"testing"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestWarningsAreAnsweredCountedAndLoggedOnce(t *testing.T) {
	t.Parallel()
	i := start(t, settings{})
	const metric = `mir_sign_warnings_total{code="PERSONAL_DATA",domain="shop.test"} `
	i.callLocal("GET", "/metrics", "").want(200, metric+"0")
	for range 3 {
		i.sign(`{"type":"account.created","userId":1,"metadata":{"tel":"020 7946 0958"}}`).
			want(201, `"warnings":[{"code":"PERSONAL_DATA","member":"metadata.tel","message":`)
	}
	i.callLocal("GET", "/metrics", "").want(200, metric+"3")
	i.process.Stop(os.Interrupt)
	Equal(t, "lines in the log", strings.Count(i.process.Output(), "PERSONAL_DATA"), 1)
	Equal(t, "the value is in the log", strings.Contains(i.process.Output(), "7946 0958"), false)
}

func TestCommandsThatOnlyReadLeaveSubjectsAlone(t *testing.T) {
	t.Parallel()
	i := start(t, settings{})
	before := i.ok("subject", "--user-id", "alice")
	original := Must(os.ReadFile(i.path("mir-keyd.toml")))(t)
	OK(t, os.WriteFile(i.path("secret"), []byte("imported"), 0o600))
	edited := strings.Replace(string(original), "[[domain]]", "[[domain]]\nsubject_secret_file = 'secret'", 1)
	WriteFile(t, i.dir, "mir-keyd.toml", edited)

	Contains(t, i.exits(1, "", "status"), "not in force yet")
	for _, command := range []string{"keys list", "keys history", "token list", "sync --dry-run", "doctor"} {
		run(i.command(strings.Fields(command)...), "")
	}
	WriteFile(t, i.dir, "mir-keyd.toml", original)
	Equal(t, "subject", i.ok("subject", "--user-id", "alice"), before)

	WriteFile(t, i.dir, "mir-keyd.toml", edited)
	i.ok("sync")
	WriteFile(t, i.dir, "mir-keyd.toml", original)
	Equal(t, "the same after sync", i.ok("subject", "--user-id", "alice") == before, false)
}
