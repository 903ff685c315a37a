package cli

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/feature/erasure"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
	"github.com/mir-keyd/mir-keyd/registry"
)

type eraseFlags struct {
	changeFlags
	reason       string
	list, passOn bool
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
	reasonFlag(command, &f.reason, "why, as `TEXT` that is kept but never served")
	command.Flags().BoolVar(&f.list, "list", false, "list the erasures instead")
	command.Flags().BoolVar(&f.passOn, "pass-on", false, "ask the registries that they are forwarded to for the same")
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

	var queue func(*database.Tx, []registry.Record) error
	var queued int64 // transactions run one at a time
	if f.passOn {
		if err := checkPassOn(n.Config); err != nil {
			return fmt.Errorf("nothing was erased, as %w, or leave out --pass-on", err)
		}
		queue = func(tx *database.Tx, records []registry.Record) error {
			added, err := erasure.PassOn(ctx, tx, n.Config, records, time.Now())
			queued += int64(added)
			return err
		}
	}

	var result erased
	namesOne := len(ids) == 1
	f.asksIfDoubtful = namesOne // scripts rely on that
	words := changeWords{
		verb:   "erase",
		done:   "Erased",
		reason: terminal.Line(f.reason),
		doubt:  "will count no more, so the retracted claim stands again until you retract it anew",
	}
	result.changed, err = a.change(ctx, f.changeFlags, s, s.claims.Erase(s.Selection, words.reason, queue), words, nil)
	if f.dryRun && err == nil {
		report(a, result, func() { a.printChange(result.changed, words) })
		return nil
	}
	n.DB.Scrub()
	if err != nil {
		return err
	}

	result.ScrubPending = n.DB.ScrubPending()
	if namesOne && isErased(ctx, n, ids[0]) { // a filter beside the ID may have left it out
		result.Erased = ids[0]
	}
	report(a, result, func() { a.printErased(result, words, len(n.Forwarders) > 0 && !f.passOn) })
	if f.passOn {
		a.passOn(ctx, n, result.Changed, queued)
	}
	return nil
}

func isErased(ctx context.Context, n *node.Node, id string) bool {
	record, _ := n.Ledger.Get(ctx, id)
	return record != nil && record.Claim == nil
}

func (a *app) printErased(result erased, words changeWords, keptElsewhere bool) {
	switch {
	case result.Erased == "":
		a.printChange(result.changed, words)
	case result.Changed == 0:
		a.printf("%s was erased before.", result.Erased)
	default:
		a.printf("Erased %s.", result.Erased)
	}
	if result.Changed > 0 {
		a.printf("Backups that were made before still hold the content.")
	}
	if result.Changed > 0 && keptElsewhere {
		a.printf(`So do registries that it was forwarded to; "mir-keyd erasure send" asks them to erase it.`)
	}
	if result.ScrubPending {
		a.printf("Scrubbing the database's files is pending, because a backup or another reader is " +
			"using them. The daemon does it once that has ended, or else the backup or the next command.")
	}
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
