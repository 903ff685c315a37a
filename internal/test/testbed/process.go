package testbed

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
)

// Process is a program that a test started.
type Process struct {
	*exec.Cmd
	output lockedBuffer
	exited chan struct{}
}

type lockedBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func launch(t testing.TB, command *exec.Cmd) *Process {
	t.Helper()
	p := &Process{Cmd: command, exited: make(chan struct{})}
	command.Stdout, command.Stderr = &p.output, &p.output
	OK(t, command.Start())
	go func() {
		_ = command.Wait() // Stop reports the exit code
		close(p.exited)
	}()
	return p
}

// StartProcess runs a program until the test ends, and shows its output if the test fails.
func StartProcess(t testing.TB, command *exec.Cmd) *Process {
	t.Helper()
	p := launch(t, command)
	t.Cleanup(func() {
		if p.Stop(syscall.SIGTERM); t.Failed() {
			output := p.Output()
			t.Logf("%s:\n%s", command, output[max(0, len(output)-4000):])
		}
	})
	return p
}

// Output returns all that the program has written.
func (p *Process) Output() string {
	p.output.mu.Lock()
	defer p.output.mu.Unlock()
	return p.output.text.String()
}

// Stop sends a signal, waits, and returns the exit code.
func (p *Process) Stop(signal os.Signal) int {
	_ = p.Process.Signal(signal) // it may have ended already
	<-p.exited
	return p.ProcessState.ExitCode()
}

// Await waits until ready holds, and fails at once if the program ends first.
func (p *Process) Await(t testing.TB, what string, ready func() bool) {
	t.Helper()
	Eventually(t, what, func() bool {
		select {
		case <-p.exited:
			t.Fatalf("%s ended before %s:\n%s", p.Path, what, p.Output())
		default:
		}
		return ready()
	})
}

// WriteFile writes a file in dir and returns its path.
func WriteFile[T string | []byte](t testing.TB, dir, name string, content T) string {
	t.Helper()
	path := filepath.Join(dir, name)
	OK(t, os.MkdirAll(filepath.Dir(path), 0o755))
	OK(t, os.WriteFile(path, []byte(content), 0o644))
	return path
}

// Unprivileged returns the attributes under which root runs a program as
// "nobody", and gives that user dir. For any other user it returns nil.
func Unprivileged(t testing.TB, dir string) *syscall.SysProcAttr {
	const nobody = 65534
	if os.Geteuid() != 0 {
		return nil
	}
	OK(t, os.Chown(dir, nobody, nobody))
	return &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
}
