package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
	"github.com/mir-keyd/mir-keyd/signer"
)

// refusalChange acts on the set-aside claim at seq, or on all for 0, and counts them.
type refusalChange func(f *signer.Forwarder, ctx context.Context, seq int64) (int64, error)

func (a *app) forwardCommand() *cobra.Command {
	var registry string
	// change applies to the named claims, or to all.
	change := func(use, short, done, action string, apply refusalChange) *cobra.Command {
		return a.nodeCommand(use, short, cobra.ArbitraryArgs,
			func(ctx context.Context, n *node.Node, ids []string) error {
				changed, err := changeRefusals(ctx, n, registry, ids, apply)
				a.noteSetAside(ctx, n, action, changed, registry, ids)
				if err != nil {
					return err
				}
				a.reportChanged(changed, done)
				return n.Flush(ctx)
			})
	}
	parent := group("forward", "See and resend the claims that another registry did not take",
		a.nodeCommand("list", "List the claims that are set aside, with the registry's reason", takes(),
			func(ctx context.Context, n *node.Node, _ []string) error { return a.listRefusals(ctx, n, registry) }),
		change("retry [CLAIM_ID...]", "Send claims that are set aside again: those named, or all",
			"queued again", "forward.retried", (*signer.Forwarder).Retry),
		change("drop [CLAIM_ID...]", "Stop reporting claims that are refused for good: those named, or all",
			"given up", "forward.dropped", (*signer.Forwarder).Drop),
		a.nodeCommand("rewind", "Send the whole ledger again, to a registry that has lost claims", takes(),
			func(ctx context.Context, n *node.Node, _ []string) error { return a.rewindForwards(ctx, n, registry) }),
	)
	parent.PersistentFlags().StringVar(&registry, "registry", "", "only the [[forward]] with this `URL`")
	return parent
}

func (a *app) rewindForwards(ctx context.Context, n *node.Node, address string) error {
	forwarders, err := chooseForwarders(n, address)
	for _, forwarder := range forwarders {
		failure := forwarder.Rewind(ctx)
		if failure == nil {
			a.noteDone(ctx, n.DB, "forward.rewound", forwarder.Settings.URL)
		}
		err = errors.Join(err, failure)
	}
	if err != nil {
		return err
	}
	a.reportRewound(int64(len(forwarders)))
	return n.Flush(ctx)
}

// noteSetAside records a change to claims that are set aside, also one that got only part of the way.
func (a *app) noteSetAside(ctx context.Context, n *node.Node, action string, changed int64, url string, ids []string) {
	if changed == 0 {
		return
	}
	detail := count(changed, "claim") + ", for " + cmp.Or(url, "every registry")
	if len(ids) > 0 {
		detail += "; named: " + terminal.Excerpt(strings.Join(ids, " "))
	}
	a.noteDone(ctx, n.DB, action, detail)
}

func (a *app) reportRewound(cursors int64) {
	report(a, map[string]int64{"rewound": cursors}, func() { a.printf("Rewound %s.", count(cursors, "cursor")) })
}

func (a *app) reportChanged(claims int64, done string) {
	report(a, map[string]int64{"claims": claims}, func() { a.printf("%s %s.", count(claims, "claim"), done) })
}

// isChosen reports whether --registry, which may be empty, selects a section's URL.
func isChosen(url, flag string) bool {
	return flag == "" || typed.SameRegistry(strings.ToLower(url), strings.ToLower(flag))
}

func chooseForwarders(n *node.Node, address string) ([]*signer.Forwarder, error) {
	chosen := slices.DeleteFunc(slices.Clone(n.Forwarders), func(f *signer.Forwarder) bool {
		return !isChosen(f.Settings.URL, address)
	})
	if len(chosen) == 0 && address != "" {
		return nil, usagef("%s has no such [[forward]] section", n.Config.Path)
	}
	return chosen, nil
}

func changeRefusals(
	ctx context.Context, n *node.Node, address string, ids []string, apply refusalChange,
) (total int64, err error) {
	forwarders, err := chooseForwarders(n, address)
	if err != nil {
		return 0, err
	}
	seqs := make([]int64, max(len(ids), 1)) // 0 means all
	for i, id := range ids {
		record, err := n.Ledger.Get(ctx, id)
		if err != nil {
			return 0, fmt.Errorf("%s: %w", id, err)
		}
		seqs[i] = record.Seq
	}
	for _, forwarder := range forwarders {
		for _, seq := range seqs {
			changed, err := apply(forwarder, ctx, seq)
			total += changed
			if err != nil {
				return total, err
			}
		}
	}
	return total, nil
}

const maxListedRefusals = 10_000

func (a *app) listRefusals(ctx context.Context, n *node.Node, address string) error {
	forwarders, err := chooseForwarders(n, address)
	if err != nil {
		return err
	}
	var all []signer.Refusal
	for _, forwarder := range forwarders {
		refusals, err := forwarder.Refusals(ctx, maxListedRefusals)
		if err != nil {
			return err
		}
		all = append(all, refusals...)
		if len(refusals) == maxListedRefusals {
			a.sayf("Only the first %d of %s are listed.", maxListedRefusals, forwarder.Settings.URL)
		}
	}
	a.reportRefusals(all)
	return nil
}

func (a *app) reportRefusals(all []signer.Refusal) {
	report(a, all, func() {
		rows := [][]string{{"REGISTRY", "CLAIM", "NEXT TRY", "REASON"}}
		for _, r := range all {
			rows = append(rows, []string{r.Registry, r.ClaimID, when(r.RetryAt), r.Code + ": " + r.Message})
		}
		a.table("", rows)
	})
}
