package cli

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/publisher"
)

// eachDomain runs step for several domains at once. A domain's error becomes one
// of its problems, so that it stops no other.
func eachDomain(
	ctx context.Context, names []string, step func(name string) (publisher.Status, error),
) ([]publisher.Status, error) {
	statuses := make([]publisher.Status, len(names))
	var steps errgroup.Group
	steps.SetLimit(16)
	for i, name := range names {
		steps.Go(func() error {
			status, err := step(name)
			if err != nil {
				status.Domain = name
				status.Problems = append(status.Problems, err.Error())
			}
			statuses[i] = status
			return ctx.Err()
		})
	}
	return statuses, steps.Wait()
}

func (a *app) statusCommand() *cobra.Command {
	var domain string
	command := a.nodeCommand("status",
		"Show keys, what each channel serves now, and any backlog; exit 1 if something needs attention", takes(),
		func(ctx context.Context, n *node.Node, _ []string) error {
			names, err := someDomains(n.Config, domain)
			if err != nil {
				return err
			}
			domains, err := eachDomain(ctx, names, func(name string) (publisher.Status, error) {
				return n.Publisher.Inspect(ctx, name, false)
			})
			if err != nil {
				return err
			}
			status, err := n.Status(ctx, domains)
			if err != nil {
				return err
			}
			report(a, status, func() { a.printStatus(status) })
			return failIf(!status.OK)
		})
	domainFlag(command, &domain)
	return command
}

func (a *app) printStatus(status node.Status) {
	for _, d := range status.Domains {
		if d.CanSign {
			a.printf("%s: signing; next rotation %s", d.Domain, when(d.NextRotation))
		} else {
			a.printf("%s: cannot sign yet", d.Domain)
		}
		a.printTimeline(d.Keys)
		a.printChannels(d.Channels)
		a.printFindings("  ", d)
		a.printf("")
	}
	a.printf("registry: %s", count(status.Claims, "claim"))
	for _, f := range status.Forwards {
		a.printf("forward to %s: %d waiting, %d being retried, %d refused",
			f.Registry, f.Backlog, f.Retrying, f.Refused)
		if f.Oldest != nil {
			a.printf("  waiting: the oldest since %s", when(f.Oldest))
		}
		for _, refusal := range f.Examples {
			a.printf("  %s: %s: %s", refusal.ClaimID, refusal.Code, refusal.Message)
		}
		if f.Refused > 0 {
			a.printf(`  problem: see "mir-keyd forward list", then "forward retry" or "forward drop"`)
		}
		if f.Failure != "" {
			a.printf("  problem: %s", f.Failure)
		}
	}
	for _, m := range status.Mirrors {
		a.printf("mirror of %s from %s: %s, %d skipped, %d being retried",
			m.Domain, m.Registry, cmp.Or(m.Failure, "ok"), m.Skipped, m.Retrying)
		for _, refusal := range m.Examples {
			a.printf("  %s: %s: %s", refusal.ClaimID, refusal.Code, refusal.Message)
		}
	}
	a.printReplicaStatuses(status.Replicas)
	a.list("note: ", status.Notes)
	a.list("warning: ", status.Warnings)
	a.list("problem: ", status.Problems)
}

func (a *app) printTimeline(keys []publisher.KeyInfo) {
	const shown = 8
	if len(keys) > shown {
		a.printf(`  (%s not shown; see "mir-keyd keys list")`, count(len(keys)-shown, "older key"))
	}
	rows := [][]string{{"KEY", "STATE", "CREATED", "SIGNED FROM", "UNTIL", "EXPIRES"}}
	for i, key := range keys {
		if i >= len(keys)-shown || key.State == keystore.Active {
			rows = append(rows, []string{
				key.Fingerprint[:8],
				stateOf(key),
				when(&key.Created),
				when(key.Activated),
				when(key.Replaced),
				when(key.Expires),
			})
		}
	}
	a.table("  ", rows)
}

func (a *app) printChannels(channels []keystore.Channel) {
	var rows [][]string
	for _, channel := range channels {
		shows := "serves " + count(channel.Serving, "key")
		if channel.Problem != "" {
			shows = "fails"
		}
		if len(channel.Missing) > 0 {
			shows += ", lacks " + strings.Join(channel.Missing, " ")
		}
		if len(channel.Unknown) > 0 {
			shows += fmt.Sprintf(", and values that are not ours: %.80q", channel.Unknown)
		}
		rows = append(rows, []string{channel.Kind, channel.Where, shows})
	}
	a.table("  ", rows)
}

func (a *app) printFindings(prefix string, d publisher.Status) {
	a.list(prefix+"note: ", d.Notes)
	a.list(prefix+"waiting: ", d.Waiting)
	a.list(prefix+"by hand: ", d.Manual)
	a.list(prefix+"warning: ", d.Warnings)
	a.list(prefix+"problem: ", d.Problems)
}
