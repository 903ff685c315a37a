package cli

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
)

type eraseFlags struct {
	changeFlags
	reason string
	list   bool
}

func (a *app) eraseCommand() *cobra.Command {
	var f eraseFlags
	command := a.nodeCommand("erase [CLAIM_ID...] --reason TEXT",
		"Remove claims' content from this registry, for good", cobra.ArbitraryArgs,
		func(ctx context.Context, n *node.Node, ids []string) error {
			if f.list && len(ids) == 0 {
				return a.listErasures(ctx, n)
			}
			return a.erase(ctx, n, f, ids)
		})
	command.Example = `  mir-keyd erase --user-id u-1001 --reason "ticket 4711" --pass-on`
	f.define(command)
	command.Flags().StringVar(&f.reason, "reason", "", "why, as `TEXT` that is kept but never served")
	command.Flags().BoolVar(&f.list, "list", false, "list the erasures instead")
	command.MarkFlagsMutuallyExclusive("reason", "list")
	return command
}

// erased is what "erase" did, or would do.
type erased struct {
	changed
	// Erased is set if one claim was named.
	Erased       string `json:"erased,omitzero"`
	ScrubPending bool   `json:"scrubPending,omitzero"`
}

func (a *app) erase(ctx context.Context, n *node.Node, f eraseFlags, ids []string) error {
	s, err := f.resolve(ctx, n, ids)
	if err != nil {
		return err
	}
	if strings.TrimSpace(f.reason) == "" {
		return usagef("say with --reason why the claims are erased; the reason is kept")
	}
	if err := f.checkNamesNoUser(f.reason); err != nil {
		return err
	}

	var result erased
	namesOne := len(ids) == 1
	f.yes = f.yes || namesOne // scripts rely on that
	words := changeWords{verb: "erase", done: "Erased", reason: terminal.Line(f.reason)}
	result.changed, err = a.change(ctx, f.changeFlags, s, s.claims.Erase(s.Selection, words.reason, nil), words, nil)
	if !f.dryRun {
		n.DB.Scrub()
		result.ScrubPending = n.DB.ScrubPending()
	}
	if err != nil {
		return err
	}

	wasErased := false
	if namesOne && !f.dryRun {
		record, _ := n.Ledger.Get(ctx, ids[0]) // a filter beside the ID may have left it out
		wasErased = record != nil && record.Claim == nil
	}
	if wasErased {
		result.Erased = ids[0]
	}
	report(a, result, func() {
		switch {
		case wasErased && result.Changed == 0:
			a.printf("%s was erased before.", ids[0])
		case wasErased:
			a.printf("Erased %s.", ids[0])
		default:
			a.printChange(result.changed, words)
		}
		if !f.dryRun && result.Changed > 0 {
			a.printf("Backups, and registries that they were forwarded to, still hold them.")
		}
		if result.ScrubPending {
			a.printf("Scrubbing the database's files is pending, because a backup or another reader is " +
				"using them. The daemon does it once that has ended, or else the backup or the next command.")
		}
	})
	return nil
}

func (a *app) listErasures(ctx context.Context, n *node.Node) error {
	erasures, err := n.Ledger.Erasures(ctx)
	if err != nil {
		return err
	}
	report(a, erasures, func() {
		rows := [][]string{{"CLAIM", "ERASED", "REASON"}}
		for _, e := range erasures {
			rows = append(rows, []string{e.ClaimID, when(&e.At), e.Reason})
		}
		a.table("", rows)
	})
	return nil
}
