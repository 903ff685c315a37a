package e2e

import (
	"fmt"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func lacks(t *testing.T, what string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf("%s is missing, and CI=true forbids skipping", what)
	}
	t.Skipf("skipped: %s is missing", what)
}

func needRoot(t *testing.T) {
	t.Helper()
	if os.Geteuid() != 0 {
		lacks(t, "root")
	}
}

// stranger is a user ID with no passwd entry.
const stranger = 1000650000

// share lets every user enter the installation's folder, and returns a copy of the program there.
func (i *install) share() string {
	OK(i.t, os.Chmod(filepath.Dir(i.dir), 0o755))
	OK(i.t, os.Chmod(i.dir, 0o755))
	OK(i.t, exec.Command("install", need.Program(i.t, "mir-keyd"), i.path("mir-keyd")).Run())
	return i.path("mir-keyd")
}

func TestAVolumeThatIsNotOurs(t *testing.T) {
	t.Parallel()
	needRoot(t)
	asStranger := []string{fmt.Sprint("--reuid=", stranger), "--regid=0", "--clear-groups"}
	for name, test := range map[string]struct {
		owner     int
		lostFound bool
		user      []string
		mode      fs.FileMode // of the volume, afterwards
	}{
		"writable by the group":   {0, false, asStranger, 0o777},
		"with lost+found":         {0, true, asStranger, 0o777},
		"ours, with lost+found":   {stranger, true, asStranger, 0o700},
		"root without its rights": {stranger, false, []string{"--bounding-set=-all", "--inh-caps=-all"}, 0o777},
	} {
		t.Run(name, func(t *testing.T) {
			i := newInstall(t, settings{})
			volume := i.path("mir-keyd-data")
			OK(t, os.Mkdir(volume, 0o700))
			OK(t, os.Chmod(volume, 0o777))
			OK(t, os.Chown(volume, test.owner, 0))
			if test.lostFound {
				OK(t, os.Mkdir(filepath.Join(volume, "lost+found"), 0o700))
			}
			command := exec.Command(need.Program(t, "setpriv"), append(test.user, i.share(), "serve")...)
			command.Dir = i.dir
			command.Env = []string{"GORACE=atexit_sleep_ms=0"}
			ready := func() bool { return i.callLocal("GET", "/readyz", "").status == 200 }
			StartProcess(t, command).Await(t, "it can sign", ready)

			Equal(t, "the volume's mode", Must(os.Stat(volume))(t).Mode().Perm(), test.mode)
			for _, entry := range Must(os.ReadDir(volume))(t) {
				Equal(t, "others' rights to "+entry.Name(), Must(entry.Info())(t).Mode().Perm()&0o077, 0)
			}
		})
	}
}

func TestACrashIsNotTakenForBadSettingsAndLeavesNoCore(t *testing.T) {
	t.Parallel()
	i := newInstall(t, settings{})
	command := exec.Command("sh", "-c", `ulimit -c "$(ulimit -H -c)"; exec mir-keyd serve`)
	command.Dir = i.dir
	command.Env = i.command().Env
	daemon := StartProcess(t, command)
	daemon.Await(t, "it serves", func() bool { return strings.Contains(daemon.Output(), "msg=serving") })
	daemon.Stop(syscall.SIGSEGV) // the runtime ends as after any fatal error
	status := daemon.ProcessState.Sys().(syscall.WaitStatus)
	Equal(t, "the signal", status.Signal(), syscall.SIGABRT)
	Equal(t, "a core was dumped", status.CoreDump(), false)

	WriteFile(t, i.dir, "mir-keyd.toml", "unknown = 1")
	i.exits(2, "", "serve")
}

func TestATakenPortNamesItsHolder(t *testing.T) {
	t.Parallel()
	t.Run("systemd-resolved", func(t *testing.T) {
		i := newInstall(t, settings{})
		_, port, _ := net.SplitHostPort(i.dns)
		i.dns = "127.0.0.53:" + port
		i.writeConfig()
		stub := Must(net.ListenPacket("udp", i.dns))(t)
		defer stub.Close()
		Contains(t, i.exits(1, "", "serve"), "systemd-resolved holds "+i.dns, `set dns_server.listen = "`, ":"+port+`"`)
	})
	t.Run("a web server", func(t *testing.T) {
		i := newInstall(t, settings{})
		startCaddy(t, i.public, "respond ok")
		Contains(t, i.exits(1, "", "serve"), "caddy holds "+i.public, `public.listen = "127.0.0.1:8470"`)
	})
}
