package vault

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os/exec"
	"syscall"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/text/textfile"
)

// Command is a program that prints the master key.
type Command struct {
	// Setting names it in messages.
	Setting string
	// Args start with the program. Only that is ever shown, since an argument may be a credential.
	Args []string
	// Dir is where it runs, and so where its relative paths start.
	Dir string
	// Timeout is commandTimeout if zero.
	Timeout time.Duration
}

const (
	commandTimeout = 20 * time.Second
	// pipePatience is how long a child may keep the output open once the command itself has ended.
	pipePatience = time.Second
	maxOutput    = 4 << 10
)

func (c *Command) String() string { return fmt.Sprintf("%s (%s)", c.Setting, c.Args[0]) }

// output keeps the first maxOutput bytes, and ends a command that prints more.
type output struct {
	text    []byte
	tooLong bool
	stop    func()
}

func (o *output) Write(p []byte) (int, error) {
	if len(o.text)+len(p) > maxOutput {
		o.tooLong = true
		o.stop()
	} else {
		o.text = append(o.text, p...)
	}
	return len(p), nil
}

// run returns the key. No error quotes what the command printed, and none wraps [fs.ErrNotExist],
// which callers take for a key or a secret that is yet to be made.
func (c *Command) run(ctx context.Context) (*masterKey, error) {
	timeout := cmp.Or(c.Timeout, commandTimeout)
	bounded, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()

	printed := &output{stop: cancel}
	process := exec.CommandContext(bounded, c.Args[0], c.Args[1:]...)
	process.Dir = c.Dir
	process.Stdout = printed // standard input and standard error are the null device
	// In a session of its own it has no terminal to print on or wait for, and its children can be ended with it.
	process.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	process.Cancel = func() error { return syscall.Kill(-process.Process.Pid, syscall.SIGKILL) }
	process.WaitDelay = pipePatience
	err := process.Run()
	if err != nil && process.Process != nil {
		_ = process.Cancel() // it may have left no child
	}

	byHand := fmt.Sprintf("what it prints is never shown, so run it by hand, in %s and as the same user", c.Dir)
	exit, failed := errors.AsType[*exec.ExitError](err)
	switch {
	case ctx.Err() != nil:
		return nil, ctx.Err()
	case printed.tooLong:
		return nil, fmt.Errorf("%v printed over %d bytes, which is not a key; have it print the key alone",
			c, maxOutput)
	case err == nil, errors.Is(err, exec.ErrWaitDelay):
		return c.parse(printed.text)
	case bounded.Err() != nil:
		return nil, fmt.Errorf("%v timed out after %v, and was ended; it must answer without asking anything; %s",
			c, timeout, byHand)
	case failed:
		return nil, fmt.Errorf("%v failed with %v; %s", c, exit.ProcessState, byHand)
	case errors.Is(err, exec.ErrNotFound), errors.Is(err, exec.ErrDot), errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("%v was not found; install it, or give its path, which may start with ./ for %s",
			c, c.Dir)
	}
	return nil, fmt.Errorf("%v cannot be started: %s; it must be a program that this user may run, "+
		"or such a script with a #! line", c, err.Error())
}

func (c *Command) parse(printed []byte) (*masterKey, error) {
	if len(printed) == 0 {
		return nil, fmt.Errorf("%v printed nothing; have it print the key on standard output", c)
	}
	key, err := parseKey(string(textfile.Decode(printed)), "")
	if err != nil {
		return nil, fmt.Errorf("%v printed %d bytes that are not a key; "+
			"have it print the key alone: 32 bytes, written in hex or base64", c, len(printed))
	}
	return key, nil
}
