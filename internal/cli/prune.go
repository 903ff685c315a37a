package cli

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/publisher"
)

type pruneFlags struct {
	before      time.Time
	dryRun, yes bool
}

// pruned is what "keys prune" did, or would do.
type pruned struct {
	Domain string              `json:"domain"`
	Keys   []publisher.KeyInfo `json:"keys"`
	// Claims counts those stored here. Other registries may hold more.
	Claims int64 `json:"claims"`
	DryRun bool  `json:"dryRun"`
}

func (a *app) pruneCommand(domain *string) *cobra.Command {
	var f pruneFlags
	command := a.nodeCommand("prune --before TIME", "Stop publishing old keys, which ends their claims", takes(),
		func(ctx context.Context, n *node.Node, _ []string) error {
			switch {
			case f.before.IsZero():
				return usagef("say which keys to drop: --before TIME takes those that expired before then")
			case f.before.After(time.Now().Add(claim.ClockSkew)):
				return usagef("--before is in the future; give a time by which the keys had expired")
			}
			name, err := oneDomain(n.Config, *domain)
			if err != nil {
				return err
			}
			return a.prune(ctx, n, name, f)
		})
	command.Example = `  mir-keyd keys prune --before 2024-01-01 --dry-run
  mir-keyd keys prune --before 2024-01-01 --yes`
	timeFlag(command, &f.before, "before", "drop the keys that expired before `TIME`")
	command.Flags().BoolVar(&f.dryRun, "dry-run", false, "only say how many keys and claims that ends")
	command.Flags().BoolVar(&f.yes, "yes", false, "do not ask")
	return command
}

func (a *app) prune(ctx context.Context, n *node.Node, name string, f pruneFlags) error {
	ring, err := n.Keys.Load(ctx, name)
	if err != nil {
		return err
	}
	var fingerprints []string
	for _, key := range ring.Clone().Prune(keystore.Now().Wall, f.before) {
		fingerprints = append(fingerprints, key.Fingerprint)
	}
	result := pruned{Domain: name, Keys: describeSome(ring, fingerprints), DryRun: f.dryRun}
	if len(fingerprints) == 0 {
		report(a, result, func() {
			a.printf("%s: no published key expired before %s. A key expires one overlap (%v) after it was replaced.",
				name, when(&f.before), n.Config.Domain(name).Overlap)
		})
		return nil
	}
	result.Claims, err = n.Ledger.SignedBy(ctx, name, fingerprints)
	if err != nil {
		return err
	}

	effect := fmt.Sprintf("%s: pruning %s ends %s, and any others under those keys.",
		name, count(len(fingerprints), "key"), count(result.Claims, "stored claim"))
	if a.json {
		a.sayf("%s", effect)
	} else {
		a.printf("%s", effect)
		_ = a.stdout.Flush() // before the question
	}
	if f.dryRun {
		report(a, result, func() { a.printKeys(result.Keys) })
		return nil
	}
	if !f.yes {
		if err := a.ask(ctx, "They stop verifying everywhere. Prune?"); err != nil {
			return err
		}
	}

	ring, err = n.Keys.Update(ctx, name, func(r *keystore.Ring) error {
		if now := r.Prune(keystore.Now().Wall, f.before); len(now) != len(fingerprints) {
			return fmt.Errorf("nothing was changed, as the keys of %s changed meanwhile; run this again", name)
		}
		return nil
	})
	if err != nil {
		return err
	}
	result.Keys = describeSome(ring, fingerprints)
	status, err := reconcileUntilServed(ctx, n, name)
	if err != nil {
		return fmt.Errorf(`the keys are pruned, but may be published until the next "mir-keyd sync": %w`, err)
	}
	report(a, result, func() {
		a.printf("%s: pruned %s", name, count(len(fingerprints), "key"))
		status.Changes = nil // a line for each key
		a.printStep(status, false)
	})
	return nil
}

func describeSome(ring *keystore.Ring, fingerprints []string) []publisher.KeyInfo {
	return slices.DeleteFunc(publisher.Describe(ring), func(key publisher.KeyInfo) bool {
		return !slices.Contains(fingerprints, key.Fingerprint)
	})
}
