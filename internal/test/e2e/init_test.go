package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/test/dnshost"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// shell runs a line that must succeed, in a folder and with an environment.
func shell(t *testing.T, dir string, env []string, line string) string {
	t.Helper()
	command := exec.Command("sh", "-c", line)
	command.Dir = dir
	command.Env = env
	r := run(command, "")
	Equal(t, line+": exit code, after "+r.stdout+r.stderr, r.code, 0)
	return r.stdout
}

func TestWhatInitPrintsWorksAsPrinted(t *testing.T) {
	t.Parallel()
	i, host := newInstall(t, settings{}), dnshost.BIND(t)
	i.dir = i.path("Bob's 100% site")
	env := i.command().Env
	WriteFile(t, i.dir, "mir-keyd.toml", "# Written by \"mir-keyd serve --dev\".\ndata_dir = 'mir-keyd-data'\n")
	WriteFile(t, i.dir, "mir-keyd-data/dev-token", "")

	refusal := i.exits(1, "", "init", "--domain", "shop.example", "--cron", "--dns", "rfc2136")
	advice := shell(t, i.dir, env, matches(`apart: (.*)`, refusal)[0])
	Equal(t, "files in the trial's data folder", len(Must(os.ReadDir(i.path("mir-keyd-data")))(t)), 1)
	Contains(t, i.exits(2, "", "--config", "production.toml", "config", "check"), "needs dns.server")

	// The operator's part, and what keeps the test on loopback.
	text := string(Must(os.ReadFile(i.path("production.toml")))(t))
	text = strings.Replace(text, `server = ""`, fmt.Sprintf("check_servers = [%q]\nserver = %[1]q", host.Addr), 1)
	WriteFile(t, i.dir, "production.toml", text+fmt.Sprintf("[discovery]\nresolvers = [%q]\nproxy = 'http://%s'\n",
		host.Addr, FreeAddr(t)))
	OK(t, os.WriteFile(matches(`TSIG key in (.*), and run`, advice)[0], []byte(host.Secret), 0o600))

	commands := matches(`(?m): (mir-keyd .*)$`, advice)
	Equal(t, "commands in "+advice, len(commands), 5)
	for _, line := range commands {
		if !strings.HasSuffix(line, " FILE") {
			shell(t, i.dir, env, line)
		}
	}
	fromCron := matches(`\* \* \* \* (.*)`, advice)[0]
	Contains(t, fromCron, `100\% site`)
	output := shell(t, "/", []string{"PATH=/usr/bin:/bin"}, strings.ReplaceAll(fromCron, `\%`, "%"))
	Equal(t, "cron's mail", output, "")
}
