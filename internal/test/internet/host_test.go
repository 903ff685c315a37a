//go:build linux

package internet

import (
	"bytes"
	"fmt"
	"os/exec"
	"strings"
	"testing"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// host is a machine that runs mir-keyd, with its own settings, /etc/resolv.conf and /etc/hosts.
type host struct {
	t   testing.TB
	dir string
}

func newHost(t testing.TB, r *resolver) host {
	h := host{t: t, dir: t.TempDir()}
	h.write("resolv.conf", "nameserver "+r.address)
	h.write("hosts", "127.0.0.1 localhost")
	h.write("mir-keyd.toml", discoverySettings())
	return h
}

func discoverySettings() string {
	return fmt.Sprintf("[discovery]\nca_file = %q\nallow_networks = ['127.0.0.0/8']", world.caFile)
}

func (h host) write(name string, lines ...string) {
	WriteFile(h.t, h.dir, name, strings.Join(lines, "\n")+"\n")
}

func (h host) command(args ...string) *exec.Cmd {
	command := self(args...)
	command.Dir = h.dir
	command.Env = []string{
		etcVariable + "=" + h.dir,
		"XDG_STATE_HOME=" + h.dir,
		"SSL_CERT_FILE=" + world.caFile,
		"SSL_CERT_DIR=" + h.dir + "/none",
		"GOGC=off", // a third of a short command's work
		"GOMEMLIMIT=128MiB",
		"GORACE=halt_on_error=1 atexit_sleep_ms=0",
	}
	return command
}

// run returns a command's standard output if it ends with code 0, and otherwise all of its output.
func (h host) run(code int, args ...string) (string, error) {
	var stdout, stderr bytes.Buffer
	command := h.command(args...)
	command.Stdout = &stdout
	command.Stderr = &stderr
	if err := command.Run(); command.ProcessState == nil {
		return "", err
	}
	if got := command.ProcessState.ExitCode(); got != code {
		return "", fmt.Errorf("mir-keyd %v: exit %d, want %d\n%.3000s%.2000s", args, got, code, &stdout, &stderr)
	}
	if code == 0 {
		return stdout.String(), nil
	}
	return stdout.String() + stderr.String(), nil
}

func (h host) ok(args ...string) string {
	h.t.Helper()
	return Must(h.run(0, args...))(h.t)
}

func (h host) fails(args ...string) string {
	h.t.Helper()
	return Must(h.run(1, args...))(h.t)
}

// soon repeats a command until caches let it end with code, and say every part.
func (h host) soon(code int, args []string, parts ...string) (output string) {
	h.t.Helper()
	poll(h.t, func() (err error) {
		output, err = h.run(code, args...)
		for _, part := range parts {
			if err == nil && !strings.Contains(output, part) {
				err = fmt.Errorf("mir-keyd %v: want %q in:\n%.4000s", args, part, output)
			}
		}
		return err
	})
	return output
}

func (h host) accepts(claim string) {
	h.t.Helper()
	h.write("claim.json", claim)
	h.soon(0, []string{"verify", "claim.json"})
}

func (h host) rejects(claim string) {
	h.t.Helper()
	h.write("claim.json", claim)
	h.soon(1, []string{"verify", "claim.json"})
}
