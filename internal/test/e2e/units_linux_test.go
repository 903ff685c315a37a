package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/test/dnshost"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// unit runs the commands of a systemd unit as systemd would, but with every path in an installation's folder.
type unit struct {
	*install
	text string
}

func newUnit(i *install, name string) unit {
	moved := strings.NewReplacer(
		"/usr/bin/mir-keyd", i.share(),
		"/usr/lib/mir-keyd/", deployed("")+"/",
		"/etc/mir-keyd", i.dir,
		"/var/lib/mir-keyd", i.path("mir-keyd-data"),
		"/run/", i.path("run")+"/",
	)
	OK(i.t, os.Mkdir(i.path("run"), 0o755))
	OK(i.t, os.Mkdir(i.path("mir-keyd-data"), 0o700))
	OK(i.t, os.Chown(i.path("mir-keyd-data"), stranger, stranger))
	return unit{i, moved.Replace(readProject(i.t, "deploy", name))}
}

func (u unit) commands(key string) (commands []*exec.Cmd) {
	for _, line := range matches("(?m)^"+key+"=(.*)", u.text) {
		line, asRoot := strings.CutPrefix(line, "+")
		command := exec.Command("/bin/sh", "-c", "umask 077; exec "+line)
		command.Env = append(matches("(?m)^Environment=(.*)", u.text), "PATH=/usr/bin:/bin")
		if u.process != nil {
			command.Env = append(command.Env, fmt.Sprint("MAINPID=", u.process.Process.Pid))
		}
		if !asRoot {
			command.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: stranger, Gid: stranger}}
		}
		commands = append(commands, command)
	}
	return commands
}

func (u unit) run(key string) {
	for _, command := range u.commands(key) {
		Equal(u.t, key, run(command, ""), result{})
	}
}

// withRootOnlySecret returns an installation whose TSIG key only root can read.
func withRootOnlySecret(t *testing.T, host *dnshost.Host, secret string) *install {
	publication := fmt.Sprintf(`well_known = "off"
[domain.dns]
provider = "rfc2136"
server = %q
tsig_name = "mir-keyd"
tsig_secret_file = "secrets/tsig.key"
check_servers = [%[1]q]`, host.Addr)
	i := newInstall(t, settings{domain: "shop.example", resolver: host.Addr, publication: publication})
	OK(t, os.Chmod(WriteFile(t, i.dir, "secrets/tsig.key", secret), 0o600))
	OK(t, os.Chmod(i.path("secrets"), 0o700))
	return i
}

func TestTheUnitsPassOnRootOnlySecrets(t *testing.T) {
	t.Parallel()
	needRoot(t)
	host := dnshost.BIND(t)
	rotate := newUnit(withRootOnlySecret(t, host, host.Secret), "mir-keyd-rotate.service")
	for _, key := range []string{"ExecStartPre", "ExecStart", "ExecStopPost"} {
		rotate.run(key)
	}

	u := newUnit(withRootOnlySecret(t, host, "d3Jvbmc="), "mir-keyd.service")
	gone := WriteFile(t, u.dir, "secrets/an old one", "x")
	u.run("ExecStartPre")
	u.process = StartProcess(t, u.commands("ExecStart")[0])
	u.process.Await(t, "the key is refused", func() bool { return strings.Contains(u.process.Output(), "TSIG") })

	WriteFile(t, u.dir, "secrets/tsig.key", host.Secret)
	OK(t, os.Remove(gone))
	u.run("ExecReload")
	u.process.Await(t, "it can sign", func() bool { return u.callLocal("GET", "/readyz", "").status == 200 })
	copies := run(exec.Command("find", u.path("run", "mir-keyd-secrets"), "-printf", "%f %U %m\n"), "")
	Equal(t, "copies", copies.stdout, fmt.Sprintf("mir-keyd-secrets 0 711\nsecrets_tsig.key %d 400\n", stranger))

	Equal(t, "exit code", u.process.Stop(syscall.SIGTERM), 0)
	u.run("ExecStopPost")
	Equal(t, "left behind", len(Must(os.ReadDir(u.path("run")))(t)), 0)
}

func TestTheUnitsNeedNeitherSystemd251NorProcps(t *testing.T) {
	for _, name := range []string{"mir-keyd.service", "mir-keyd-rotate.service"} {
		found := matches(`(?m)^[^#\n]*?(LoadCredential|bin/kill|notify-reload)`, readProject(t, "deploy", name))
		Equal(t, name, asSet(found), "")
	}
}
