//go:build linux

package internet

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"syscall"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/cli"
)

const (
	// scratchVariable names the folder for temporary files, in the run inside the namespaces.
	scratchVariable = "INTERNET_TEST_SCRATCH"
	// etcVariable names a folder with a host's resolv.conf and hosts, and makes the test binary mir-keyd.
	etcVariable = "INTERNET_TEST_ETC"
)

// errNoNamespace says why this process is not on the private internet.
var errNoNamespace error

func TestMain(m *testing.M) {
	if etc := os.Getenv(etcVariable); etc != "" {
		exitOn(mountEtc(etc))
		os.Exit(cli.Main())
	}
	if scratch := os.Getenv(scratchVariable); scratch != "" && os.Getpid() == 1 {
		exitOn(furnish(scratch))
		os.Exit(m.Run())
	}
	code, err := runInside()
	if err != nil {
		errNoNamespace = err
		code = m.Run()
	}
	os.Exit(code)
}

func exitOn(err error) {
	if err != nil {
		fmt.Fprintln(os.Stderr, "cannot set up the private internet:", err)
		os.Exit(3)
	}
}

// runInside runs this binary again as the first process of new namespaces, whose end ends all others there.
func runInside() (code int, err error) {
	if os.Geteuid() != 0 {
		return 0, errors.New("it takes root")
	}
	scratch, err := os.MkdirTemp("", "internet")
	if err != nil {
		return 0, err
	}
	defer os.Remove(scratch)

	// The tests mostly wait, so more run at once than there are cores. A later flag overrides this one.
	command := self(append([]string{"-test.parallel=12"}, os.Args[1:]...)...)
	command.Env = append(os.Environ(), scratchVariable+"="+scratch, "TMPDIR="+scratch, "GOTMPDIR="+scratch)
	command.Stdout = os.Stdout
	command.Stderr = os.Stderr
	command.SysProcAttr.Cloneflags = syscall.CLONE_NEWNET | syscall.CLONE_NEWPID
	runtime.LockOSThread() // the death signal follows the thread
	command.SysProcAttr.Pdeathsig = syscall.SIGKILL
	if err := command.Run(); command.ProcessState == nil {
		return 0, err
	}
	return command.ProcessState.ExitCode(), nil
}

// self runs this binary in a mount namespace of its own.
func self(args ...string) *exec.Cmd {
	command := exec.Command("/proc/self/exe", args...)
	command.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	return command
}

// furnish keeps temporary files in memory, and hides the machine's own resolver from the servers.
func furnish(scratch string) error {
	return errors.Join(
		syscall.Mount("tmpfs", scratch, "tmpfs", 0, ""),
		os.WriteFile(filepath.Join(scratch, "resolv.conf"), []byte("nameserver 127.0.0.1\n"), 0o644),
		os.WriteFile(filepath.Join(scratch, "hosts"), []byte("127.0.0.1 localhost\n"), 0o644),
		mountEtc(scratch),
	)
}

func mountEtc(dir string) error {
	return errors.Join(
		syscall.Mount(filepath.Join(dir, "resolv.conf"), "/etc/resolv.conf", "", syscall.MS_BIND, ""),
		syscall.Mount(filepath.Join(dir, "hosts"), "/etc/hosts", "", syscall.MS_BIND, ""),
	)
}
