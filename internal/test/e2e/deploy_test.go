package e2e

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func deployed(name string) string { return filepath.Join(need.Root(), "deploy", name) }

func TestSystemdAcceptsTheUnits(t *testing.T) {
	t.Parallel()
	analyze, dir := need.Program(t, "systemd-analyze"), t.TempDir()
	args := []string{"verify", "--man=no"}
	for _, unit := range []string{"mir-keyd.service", "mir-keyd-rotate.service", "mir-keyd-rotate.timer"} {
		args = append(args, WriteFile(t, dir, unit, strings.ReplaceAll(readProject(t, "deploy", unit), "/usr/bin/mir-keyd", need.Program(t, "mir-keyd"))))
	}
	r := run(exec.Command(analyze, args...), "")
	Equal(t, "complaints: "+r.stderr, r.code != 0 || strings.Contains(r.stderr, "mir-keyd"), false)
}

func TestPrometheusAcceptsTheRulesAndTheMetrics(t *testing.T) {
	t.Parallel()
	promtool := need.Program(t, "promtool")
	Contains(t, fmt.Sprint(run(exec.Command(promtool, "check", "rules", "--lint-fatal", deployed("alerts.yml")), "")), "SUCCESS", " 0}")
	Equal(t, "complaints", run(exec.Command(promtool, "check", "metrics"), start(t, settings{}).callLocal("GET", "/metrics", "").body), result{})
}

func TestTheComposeSettingsAreValid(t *testing.T) {
	t.Parallel()
	newInstall(t, settings{}).ok("--config", deployed("compose.toml"), "config", "check")
}

func TestTheNginxSnippet(t *testing.T) {
	t.Parallel()
	nginx, front, i := need.Program(t, "nginx"), FreeAddr(t), newInstall(t, settings{})
	// With two domains, the keys are seen only if the Host header gets through.
	i.publication = fmt.Sprintf("check_url = 'http://%s'", front)
	i.tail = "[[domain]]\nname = 'other.test'\n" + i.publication
	i.writeConfig()
	dir := t.TempDir()
	settings := "daemon off; master_process off; pid nginx.pid; events {}\nhttp { access_log off;\n"
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		settings += kind + "_temp_path " + kind + ";\n"
	}
	settings += "server { listen " + front + ";\n" + strings.ReplaceAll(snippet(t, "production.md", "nginx"), "127.0.0.1:8470", i.public) + "}}"
	StartProcess(t, exec.Command(nginx, "-p", dir, "-e", "stderr", "-c", WriteFile(t, dir, "nginx.conf", settings))).Await(t, "nginx is up", func() bool { return Listening(front) })

	signed := i.serve().sign(eventWith(`"domain":"other.test"`)).want(201).record()
	send(t, "GET", "http://"+front+claim.DocumentPath, "", "Host", "other.test").want(200, signed.parsed(t).KeyFingerprint())
	send(t, "GET", "http://"+front+"/mir/v1/claims/"+signed.ClaimID, "").want(200, string(signed.Claim))
	send(t, "GET", "http://"+front+"/mir/?q=other.test", "").want(200, `href="style.css"`)
	send(t, "GET", "http://"+front+"/mir/style.css", "").want(200)
}
