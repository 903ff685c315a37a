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
			r.node = n
			r.tell = func(line string) { a.sayf("%s", line) }
			statuses, err := eachDomain(ctx, names, func(name string) (publisher.Status, error) {
				return r.run(ctx, name)
			})
			if err != nil {
				return err
			}
			a.round = &round{node: n, steps: statuses}
			return errors.Join(a.reportRotation(statuses, r.ifDue), n.Flush(ctx))
		})
	command.PreRun = func(*cobra.Command, []string) { a.unattended = r.ifDue }
	command.Example = `  mir-keyd rotate --wait
  mir-keyd rotate --if-due    # hourly, from cron`
	domainFlag(command, &domain)
	command.Flags().BoolVar(&r.ifDue, "if-due", false,
		"reconcile every domain, rotate only past key_lifetime, and print nothing when all is well")
	command.Flags().BoolVar(&r.wait, "wait", false, "wait until the next key is ready")
	durationFlag(command, &r.timeout, "timeout", "give up waiting after `DURATION` (default: never)")
	return command
}

func (a *app) reportRotation(statuses []publisher.Status, quiet bool) error {
	var problems []error
	for _, status := range statuses {
		a.sayRepairs(status.Domain, status.Repairs)
		for _, problem := range status.Problems {
			problems = append(problems, fmt.Errorf("%s: %s", status.Domain, problem))
		}
		for _, change := range status.Manual {
			line := status.Domain + ": by hand: " + change
			if quiet || len(status.Problems) > 0 {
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
	var told, repairs []string
	started := time.Now()
	for tries := 1; ; tries++ {
		goal := publisher.Goal{Replace: old}
		if r.ifDue {
			goal = publisher.Goal{IfDue: true}
		}
		status, err = r.node.Publisher.Reconcile(ctx, name, goal)
		if err != nil {
			return status, err
		}
		repairs = append(repairs, status.Repairs...)
		status.Repairs = repairs
		old = cmp.Or(old, status.Active().Fingerprint) // a domain's first key is no rotation
		if r.done(name, old, status) {
			if status.Active().Fingerprint != old {
				r.announceCeilings(&status)
			}
			return status, nil
		}
		if isFull(status) { // no wait mends that
			return status, errors.New("not rotated, as there is no room for another key")
		}
		timedOut := r.timeout > 0 && time.Since(started) > r.timeout
		if !r.wait || timedOut {
			status.Problems = append(status.Problems, status.Waiting...)
			return status, errors.New(`not rotated, as the next key is not ready; ` +
				`"mir-keyd rotate --wait" waits for it`)
		}

		// The countdown changes with every look; say it once.
		for _, line := range slices.Concat(status.Problems, status.Manual, status.Waiting) {
			if gist, _, _ := strings.Cut(line, " for another "); !r.ifDue && !slices.Contains(told, gist) {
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

func isFull(status publisher.Status) bool {
	return status.CanSign && slices.ContainsFunc(status.Room, func(r publisher.Room) bool { return r.Rotations == 0 })
}

// onlyStopsRotation reports whether a problem is a channel that is full, but not past its ceiling.
func onlyStopsRotation(status publisher.Status, problem string) bool {
	return slices.ContainsFunc(status.Room, func(r publisher.Room) bool {
		return r.Message == problem && r.Keys <= r.Ceiling
	})
}

// announceCeilings warns once a rotation, which from cron is often enough to be read.
// A rotation that took the last place has succeeded, so it is the next run that fails.
func (r rotation) announceCeilings(status *publisher.Status) {
	for _, room := range status.Room {
		if at := slices.Index(status.Problems, room.Message); at >= 0 && onlyStopsRotation(*status, room.Message) {
			status.Problems = slices.Delete(status.Problems, at, at+1)
			status.Warnings = append(status.Warnings, room.Message)
		}
		if slices.Contains(status.Warnings, room.Message) {
			r.tell(status.Domain + ": warning: " + room.Message)
		}
	}
}

// done reports whether to stop. --if-due without --wait tries once. Any other run is
// done only when a key signs that is new or, with --if-due, not yet due.
func (r rotation) done(name, old string, status publisher.Status) bool {
	active := status.Active()
	switch {
	case r.ifDue && !r.wait:
		return true
	case !status.CanSign:
		return false
	case active.Fingerprint != old:
		return true
	}
	return r.ifDue && time.Since(*active.Activated) < r.node.Config.Domain(name).KeyLifetime.Get()
}
