package cli

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
)

func (a *app) eraseCommand() *cobra.Command {
	var reason string
	var list bool
	command := a.nodeCommand("erase CLAIM_ID --reason TEXT",
		"Remove a claim's content from this registry, for good", cobra.MaximumNArgs(1),
		func(ctx context.Context, n *node.Node, args []string) error {
			if list && len(args) == 0 {
				return a.listErasures(ctx, n)
			}
			if len(args) == 0 || strings.TrimSpace(reason) == "" {
				return usagef("give the claim's ID, and with --reason why it is erased; the reason is kept")
			}
			changed, err := n.Ledger.Erase(ctx, args[0], terminal.Line(reason))
			if err != nil {
				return fmt.Errorf("%s: %w", args[0], err)
			}
			a.reportErased(args[0], changed, n.DB.ScrubPending())
			return nil
		})
	command.Flags().StringVar(&reason, "reason", "", "why, as `TEXT` that is kept but never served")
	command.Flags().BoolVar(&list, "list", false, "list the erasures instead")
	command.MarkFlagsMutuallyExclusive("reason", "list")
	return command
}

func (a *app) reportErased(id string, changed, scrubPending bool) {
	result := struct {
		Erased       string `json:"erased"`
		ScrubPending bool   `json:"scrubPending,omitzero"`
	}{Erased: id, ScrubPending: scrubPending}
	report(a, result, func() {
		if changed {
			a.printf("Erased %s. Backups, and registries that it was forwarded to, still hold it.", id)
		} else {
			a.printf("%s was erased before.", id)
		}
		if scrubPending {
			a.printf("Scrubbing it from the database's files is pending, because a backup or another reader is " +
				"using them. The daemon does it once that has ended, or else the backup or the next command.")
		}
	})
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
