package cli

import (
	"context"
	"errors"
	"io/fs"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/publisher"
)

func (a *app) notifyCommand() *cobra.Command {
	return group("notify", "Work with notifications",
		a.command("test", "Send a test to every [[notify]]; exit 1 if one fails", takes(), a.testNotify))
}

func (a *app) testNotify(ctx context.Context, _ []string) error {
	c, err := a.config()
	if err != nil {
		return err
	}
	if len(c.Notify) == 0 {
		return config.Errorf("%s has no [[notify]] section; add one with a url or a command", c.Path)
	}
	trials := node.TestNotifications(ctx, c)
	failed := false
	var lines []string
	for _, trial := range trials {
		if trial.OK {
			lines = append(lines, trial.Target+": delivered")
			continue
		}
		failed = true
		lines = append(lines, trial.Target+": failed: "+trial.Error)
		if trial.Output != "" {
			lines = append(lines, "  it said: "+trial.Output)
		}
	}
	report(a, trials, func() { a.list("", lines) })
	return failIf(failed)
}

// How long a command waits for targets, once all else is done.
const (
	notifyPatience       = 30 * time.Second
	revokeNotifyPatience = 3 * time.Second
)

// round is what a run of sync or rotate has done.
type round struct {
	node  *node.Node
	steps []publisher.Status
}

// keepsOrder reports whether a command is one of the two that cron runs in place of a daemon.
func keepsOrder(command *cobra.Command) bool {
	path := command.CommandPath()
	return !onlyReads(command) && (path == "mir-keyd sync" || path == "mir-keyd rotate")
}

// notify ends a command, since there may be no daemon to tell of what it did. failure is the command's own.
// What the command did is done, so a target that fails only causes a warning.
func (a *app) notify(ctx context.Context, command *cobra.Command, s *node.Storage, c *config.Config, failure error) {
	if ctx.Err() != nil || len(c.Notify) == 0 && c.HeartbeatURL == "" {
		return
	}
	_ = a.stdout.Flush() // the result must not wait
	patience := notifyPatience
	isRevoke := command.CommandPath() == "mir-keyd revoke"
	if isRevoke {
		patience = revokeNotifyPatience
	}
	bounded, cancel := context.WithTimeout(ctx, patience)
	defer cancel()

	switch {
	case a.round != nil && keepsOrder(command):
		look, err := a.round.node.LookAfter(bounded, a.round.steps)
		if err != nil {
			a.tellOutage(ctx, command, c, err)
			return
		}
		look.Well = look.Well && failure == nil
		a.warnOfTargets(s.Notifier(c).Report(bounded, look))
	case isRevoke:
		a.warnOfTargets(s.Notifier(c).Flush(bounded))
	}
}

// tellOutage is for a run from cron that cannot use the installation. Someone at a terminal who lacks a secret
// or a permission is no outage.
func (a *app) tellOutage(ctx context.Context, command *cobra.Command, c *config.Config, cause error) {
	_, misconfigured := errors.AsType[*config.Error](cause)
	ownMistake := !a.unattended && (misconfigured || errors.Is(cause, fs.ErrPermission))
	if keepsOrder(command) && !ownMistake && ctx.Err() == nil {
		a.warnOfTargets(node.TellOutage(ctx, c, cause))
	}
}

func (a *app) warnOfTargets(err error) {
	if err == nil || errors.Is(err, context.Canceled) {
		return
	}
	for line := range strings.Lines(err.Error()) {
		a.sayf("warning: %s", strings.TrimSpace(line))
	}
}
