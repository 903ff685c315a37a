package cli

import (
	"cmp"
	"context"
	"slices"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/node"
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
			a.round = &round{node: n, steps: statuses}
			report(a, statuses, func() {
				for _, status := range statuses {
					a.printStep(status, dryRun)
				}
			})
			if !dryRun {
				err = n.Flush(ctx)
			}
			hasProblems := func(s publisher.Status) bool { return len(s.Problems) > 0 }
			return cmp.Or(err, failIf(slices.ContainsFunc(statuses, hasProblems)))
		})
	domainFlag(command, &domain)
	command.Flags().BoolVar(&dryRun, "dry-run", false, "only list the changes")
	return command
}

func (a *app) printStep(status publisher.Status, dryRun bool) {
	prefix := status.Domain + ": "
	verb := "did "
	if dryRun {
		verb = "would "
	}
	a.list(prefix+verb, status.Changes)
	a.list(prefix+"repaired: ", status.Repairs)
	a.printFindings(prefix, status)
	if status.CanSign && !status.Behind && len(status.Problems) == 0 {
		a.printf("%spublished; key %.8s signs", prefix, status.Active().Fingerprint)
	}
}
