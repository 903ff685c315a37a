//go:build installed

package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// These tests are behind a build tag because they need root and the .deb installed;
// .ci/run sees to both.

func TestInstalledFromTheDeb(t *testing.T) {
	dir := Must(os.MkdirTemp("", "mir"))(t) // others cannot enter t.TempDir
	defer os.RemoveAll(dir)
	OK(t, exec.Command("chown", "mir-keyd", dir).Run())
	mainJob(t, dir, func(args ...string) *exec.Cmd {
		command := exec.Command("setpriv", append([]string{"--reuid=mir-keyd", "--regid=mir-keyd", "--clear-groups", "/usr/bin/mir-keyd"}, args...)...)
		command.Dir, command.Env = dir, []string{"MIR_KEYD_CONFIG=mir-keyd.toml"}
		return command
	})
	Contains(t, run(exec.Command("dpkg", "--listfiles", "mir-keyd"), "").stdout, "man1/mir-keyd-rotate.1.gz", "completions/mir-keyd", "mir-keyd-rotate.timer")
	Must(os.Stat("/usr/lib/mir-keyd/copy-secrets"))(t)
	Equal(t, "the data folder", run(exec.Command("stat", "--format=%U %a", "/var/lib/mir-keyd"), "").stdout, "mir-keyd 700\n")
	r := run(exec.Command("systemd-analyze", "verify", "--man=no", "mir-keyd.service"), "")
	Equal(t, "complaints: "+r.stderr, r.code != 0 || strings.Contains(r.stderr, "mir-keyd"), false)
}

func TestInstalledFromAClone(t *testing.T) {
	clone, bin, dir := t.TempDir(), t.TempDir(), t.TempDir()
	install := exec.Command("go", "install", "./cmd/mir-keyd")
	install.Dir, install.Env = clone, append(os.Environ(), "GOBIN="+bin)
	for _, step := range []*exec.Cmd{exec.Command("git", "clone", "--quiet", "file://"+need.Root(), clone), install} {
		r := run(step, "")
		Equal(t, "exit code, after "+r.stderr, r.code, 0)
	}
	mainJob(t, dir, func(args ...string) *exec.Cmd {
		command := exec.Command(filepath.Join(bin, "mir-keyd"), args...)
		command.Dir, command.Env = dir, []string{"MIR_KEYD_CONFIG=mir-keyd.toml"}
		return command
	})
}
