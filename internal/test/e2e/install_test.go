package e2e

import (
	"bytes"
	"cmp"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/mir-keyd/mir-keyd/internal/cli"
	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/publisher"
)

type suite struct{ *testing.M }

// These tests wait for much of their time, so a small machine runs more of them at once than it has cores.
// A -parallel on the command line is read later, and wins.
func (s suite) Run() int {
	_ = flag.Set("test.parallel", strconv.Itoa(max(4, runtime.GOMAXPROCS(0)))) // a number is always taken
	return Run(s.M)
}

// The test binary doubles as mir-keyd, so -race covers the daemon too.
func TestMain(m *testing.M) {
	testscript.Main(suite{m}, map[string]func(){"mir-keyd": func() { os.Exit(cli.Main()) }})
}

// install is one installation, with every address on loopback.
type install struct {
	t                  *testing.T
	dir                string
	local, public, dns string // host:port
	token              string
	process            *Process
	settings
}

// settings are the parts of a configuration that tests vary.
type settings struct {
	// domain defaults to shop.test; "-" makes a plain registry.
	domain string
	// top, registry, lifecycle and tail are TOML for those places in the file.
	top, registry, lifecycle, tail string
	// tls replaces what [public] says of it.
	tls string
	// publication replaces the domain's channels.
	publication string
	// resolver defaults to the installation's own DNS server.
	resolver string
	database string
}

func newInstall(t *testing.T, s settings) *install {
	i := &install{t: t, dir: t.TempDir(), local: FreeAddr(t), public: FreeAddr(t), dns: FreeAddr(t), settings: s}
	i.domain = cmp.Or(s.domain, "shop.test")
	i.writeConfig()
	return i
}

func (i *install) writeConfig() {
	text := fmt.Sprintf(`%s
database = %q
[local]
listen = %q
[public]
listen = %q
%s
[dns_server]
listen = %q
nameservers = ["ns.shop.test"]
[discovery]
resolvers = [%q]
[registry]
%s
`, i.top, i.database, i.local, i.public, cmp.Or(i.tls, `tls = "off"`), i.dns, cmp.Or(i.resolver, i.dns), cmp.Or(i.registry, "rate_limit = 0"))
	if i.domain != "-" {
		text += fmt.Sprintf("[[domain]]\nname = %q\nttl = '1s'\n%s\n%s\n", i.domain, i.lifecycle, cmp.Or(i.publication,
			fmt.Sprintf("check_url = 'http://%s'\n[domain.dns]\nprovider = 'builtin'\ncheck_servers = [%q]", i.public, i.dns)))
	}
	WriteFile(i.t, i.dir, "mir-keyd.toml", text+i.tail)
}

// start is newInstall and serve.
func start(t *testing.T, s settings) *install { return newInstall(t, s).serve() }

// eachEngine runs a test on a daemon over SQLite and, at full size, on one over PostgreSQL.
func eachEngine(t *testing.T, s settings, test func(*testing.T, *install)) {
	t.Parallel()
	t.Run("sqlite", func(t *testing.T) { test(t, start(t, s)) })
	t.Run("postgres", func(t *testing.T) {
		need.Full(t)
		s.database = PostgresURL(t)
		test(t, start(t, s))
	})
}

func (i *install) command(args ...string) *exec.Cmd {
	command := exec.Command("mir-keyd", args...)
	command.Dir = i.dir
	command.Env = []string{"PATH=" + os.Getenv("PATH"), "XDG_STATE_HOME=" + i.path("state"), "GORACE=halt_on_error=1 atexit_sleep_ms=0"}
	return command
}

func (i *install) path(name ...string) string { return filepath.Join(i.dir, filepath.Join(name...)) }

// launch starts the daemon and waits for its listeners.
func (i *install) launch() *install {
	i.t.Helper()
	i.process = StartProcess(i.t, i.command("serve"))
	i.process.Await(i.t, "it serves", func() bool { return strings.Contains(i.process.Output(), "msg=serving") })
	return i
}

// serve is launch, and then waits until the daemon can sign.
func (i *install) serve() *install {
	i.t.Helper()
	if i.token == "" {
		i.token = strings.TrimSpace(i.ok("token", "create", "app"))
	}
	i.launch().process.Await(i.t, "it can sign", func() bool { return i.callLocal("GET", "/readyz", "").status == 200 })
	return i
}

func (i *install) kill() { i.process.Stop(syscall.SIGKILL) }

type result struct {
	stdout, stderr string
	code           int
}

func run(command *exec.Cmd, stdin string) result {
	var stdout, stderr bytes.Buffer
	command.Stdin, command.Stdout, command.Stderr = strings.NewReader(stdin), &stdout, &stderr
	if err := command.Run(); command.ProcessState == nil {
		return result{stderr: err.Error(), code: -1}
	}
	return result{stdout.String(), stderr.String(), command.ProcessState.ExitCode()}
}

// exits runs a command that must end with code, and returns all its output.
func (i *install) exits(code int, stdin string, args ...string) string {
	i.t.Helper()
	r := run(i.command(args...), stdin)
	if r.code != code {
		i.t.Fatalf("mir-keyd %v: exit %d, want %d\n%.2000s%.2000s", args, r.code, code, r.stdout, r.stderr)
	}
	if code == 0 {
		return r.stdout
	}
	return r.stdout + r.stderr
}

// ok runs a command that must succeed, and returns its standard output.
func (i *install) ok(args ...string) string {
	i.t.Helper()
	return i.exits(0, "", args...)
}

func decode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v in %.500s", err, text)
	}
	return value
}

func (i *install) keys() []publisher.KeyInfo {
	return decode[[]publisher.KeyInfo](i.t, i.ok("keys", "list", "--json"))
}

func (i *install) activeKey() publisher.KeyInfo { return publisher.Status{Keys: i.keys()}.Active() }

// states returns the keys' states, oldest first.
func (i *install) states() string {
	var states []string
	for _, key := range i.keys() {
		states = append(states, string(key.State))
	}
	return strings.Join(states, " ")
}
