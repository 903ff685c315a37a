package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/system/pause"
	"github.com/mir-keyd/mir-keyd/publisher"
)

func (a *app) syncCommand() *cobra.Command {
	var domain string
	var dryRun bool
	command := a.nodeCommand("sync", "Make mir.json and DNS match the keystore, without rotating", takes(),
		func(ctx context.Context, n *node.Node, _ []string) error {
			names, err := someDomains(n.Config, domain)
			if err != nil {
				return err
			}
			for _, warning := range n.Config.Warnings {
				a.sayf("warning: %s", warning)
			}
			statuses, err := eachDomain(ctx, names, func(name string) (publisher.Status, error) {
				if dryRun {
					return n.Publisher.Inspect(ctx, name, true)
				}
				return n.Publisher.Reconcile(ctx, name, publisher.Goal{})
			})
			if err != nil {
				return err
			}
			report(a, statuses, func() {
				for _, status := range statuses {
					a.printStep(status, dryRun)
				}
			})
			if !dryRun {
				err = n.Flush(ctx)
			}
			return cmp.Or(err, failIf(slices.ContainsFunc(statuses, func(s publisher.Status) bool { return len(s.Problems) > 0 })))
		})
	domainFlag(command, &domain)
	command.Flags().BoolVar(&dryRun, "dry-run", false, "only list the changes")
	return command
}

func (a *app) printStep(status publisher.Status, dryRun bool) {
	prefix, verb := status.Domain+": ", "did "
	if dryRun {
		verb = "would "
	}
	a.list(prefix+verb, status.Changes)
	a.printFindings(prefix, status)
	if status.CanSign && !status.Behind && len(status.Problems) == 0 {
		a.printf("%spublished; key %.8s signs", prefix, status.Active().Fingerprint)
	}
}

func (a *app) rotateCommand() *cobra.Command {
	var domain string
	var r rotation
	command := a.nodeCommand("rotate", "Switch to the next key, once every verifier can have it", takes(),
		func(ctx context.Context, n *node.Node, _ []string) error {
			names, err := someDomains(n.Config, domain)
			if err == nil && !r.ifDue {
				_, err = oneDomain(n.Config, domain)
			}
			if err != nil {
				return err
			}
			r.node, r.tell = n, func(string) {}
			if !r.ifDue {
				r.tell = func(line string) { a.sayf("%s", line) }
			}
			statuses, err := eachDomain(ctx, names, func(name string) (publisher.Status, error) { return r.run(ctx, name) })
			if err != nil {
				return err
			}
			return errors.Join(a.reportRotation(statuses, r.ifDue), n.Flush(ctx))
		})
	command.PreRun = func(*cobra.Command, []string) { a.unattended = r.ifDue }
	command.Example = `  mir-keyd rotate --wait
  mir-keyd rotate --if-due    # hourly, from cron`
	domainFlag(command, &domain)
	command.Flags().BoolVar(&r.ifDue, "if-due", false, "reconcile every domain, rotate only past key_lifetime, and print nothing when all is well")
	command.Flags().BoolVar(&r.wait, "wait", false, "wait until the next key is ready")
	durationFlag(command, &r.timeout, "timeout", "give up waiting after `DURATION` (default: never)")
	return command
}

func (a *app) reportRotation(statuses []publisher.Status, quiet bool) error {
	var problems []error
	for _, status := range statuses {
		for _, problem := range status.Problems {
			problems = append(problems, fmt.Errorf("%s: %s", status.Domain, problem))
		}
		for _, change := range status.Manual {
			if line := status.Domain + ": by hand: " + change; quiet || len(status.Problems) > 0 {
				problems = append(problems, errors.New(line))
			} else {
				a.sayf("%s", line)
			}
		}
	}
	report(a, statuses, func() {
		if !quiet && len(problems) == 0 {
			a.printf("%s: key %.8s signs now", statuses[0].Domain, statuses[0].Active().Fingerprint)
		}
	})
	return errors.Join(problems...)
}

type rotation struct {
	node        *node.Node
	ifDue, wait bool
	timeout     time.Duration
	tell        func(string)
}

func (r rotation) run(ctx context.Context, name string) (status publisher.Status, err error) {
	ring, err := r.node.Keys.Load(ctx, name)
	if err != nil {
		return status, err
	}
	old := r.node.Publisher.LastStatus(ring).Active().Fingerprint
	var told []string
	for started, tries := time.Now(), 1; ; tries++ {
		goal := publisher.Goal{Replace: old}
		if r.ifDue {
			goal = publisher.Goal{IfDue: true}
		}
		if status, err = r.node.Publisher.Reconcile(ctx, name, goal); err != nil {
			return status, err
		}
		old = cmp.Or(old, status.Active().Fingerprint) // a domain's first key is no rotation
		if r.done(name, old, status) {
			return status, nil
		}
		if !r.wait || r.timeout > 0 && time.Since(started) > r.timeout {
			status.Problems = append(status.Problems, status.Waiting...)
			return status, errors.New(`not rotated, as the next key is not ready; "mir-keyd rotate --wait" waits for it`)
		}
		// The countdown changes with every look; say it once.
		for _, line := range slices.Concat(status.Problems, status.Manual, status.Waiting) {
			if gist, _, _ := strings.Cut(line, " for another "); !slices.Contains(told, gist) {
				told = append(told, gist)
				r.tell(name + ": waiting: " + line)
			}
		}
		wait := pause.Backoff(tries, 250*time.Millisecond, 30*time.Second)
		if !pause.For(ctx, min(wait, cmp.Or(status.NextStep, wait), cmp.Or(r.timeout, wait))) {
			return status, ctx.Err()
		}
	}
}

func (r rotation) done(name, old string, status publisher.Status) bool {
	active := status.Active()
	switch {
	case r.ifDue && !r.wait:
		return true
	case !status.CanSign:
		return false
	}
	return active.Fingerprint != old || r.ifDue && time.Since(*active.Activated) < r.node.Config.Domain(name).KeyLifetime.Get()
}
