package notify

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
	"github.com/mir-keyd/mir-keyd/internal/vault"
)

const commandTimeout = 20 * time.Second

// withheld are variables that no command inherits, besides those that the settings name.
var withheld = []string{
	vault.KeyVariable, "MIR_KEYD_TSIG_SECRET", "CLOUDFLARE_API_TOKEN",
	"PGPASSWORD", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "NOTIFY_SOCKET",
}

func (t *target) findProgram() error {
	if _, err := exec.LookPath(t.Command[0]); err != nil {
		return config.Errorf("%s: there is no such program, or it may not be run; "+
			"give its full path, and each argument as a string of its own", t.name())
	}
	return nil
}

func (t *target) run(ctx context.Context, m message) error {
	if t.findProgram() != nil {
		return errors.New("there is no such program, or it may not be run")
	}
	ctx, cancel := context.WithTimeout(ctx, commandTimeout)
	defer cancel()
	var output firstBytes
	command := exec.CommandContext(ctx, t.Command[0], t.Command[1:]...)
	command.Dir = filepath.Dir(t.config.Path)
	command.Stdin = strings.NewReader(m.body.Text + "\n")
	command.Stderr = &output
	command.Env = append(t.environment(),
		"MIR_KEYD_NOTIFICATION="+string(encode(m.body)),
		"MIR_KEYD_NOTIFICATION_ID="+m.id,
		"MIR_KEYD_NOTIFICATION_TYPE="+m.body.Type)
	// A timeout ends its children too: it is the sendmail behind mail that hangs.
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	command.Cancel = func() error { return syscall.Kill(-command.Process.Pid, syscall.SIGKILL) }
	command.WaitDelay = 500 * time.Millisecond

	err := command.Run()
	switch {
	case err == nil || errors.Is(err, exec.ErrWaitDelay): // it succeeded, and left a child to deliver
		return nil
	case ctx.Err() != nil:
		err = errors.New("it did not finish in time")
	}
	return &commandError{cause: err, output: t.withoutArguments(string(output))}
}

func (t *target) environment() []string {
	secret := slices.Concat(withheld, t.config.SecretVariables())
	return slices.DeleteFunc(os.Environ(), func(entry string) bool {
		name, _, _ := strings.Cut(entry, "=")
		return slices.Contains(secret, name)
	})
}

// withoutArguments takes out of a command's output each argument that is long enough to be a secret.
func (t *target) withoutArguments(output string) string {
	for i, argument := range t.Command[1:] {
		if len(argument) >= 12 {
			output = strings.ReplaceAll(output, argument, fmt.Sprintf("[argument %d]", i+1))
		}
	}
	return terminal.Excerpt(strings.TrimSpace(output))
}

// commandError keeps the output out of its text, and so out of logs and the database.
type commandError struct {
	cause  error
	output string
}

func (e *commandError) Error() string { return e.cause.Error() }

// firstBytes keeps the start of what is written to it.
type firstBytes []byte

func (b *firstBytes) Write(p []byte) (int, error) {
	*b = append(*b, p[:min(len(p), 4096-len(*b))]...)
	return len(p), nil
}
