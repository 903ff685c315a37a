package cli

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/feature/mirror"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/signer"
)

// mirrorChange acts on the set-aside claim with an ID, or on all for "", and counts them.
type mirrorChange func(f mirror.Followed, ctx context.Context, db *database.DB, id string) (int64, error)

func (a *app) mirrorCommand() *cobra.Command {
	var registry string
	change := func(use, short, done, action string, apply mirrorChange) *cobra.Command {
		return a.nodeCommand(use, short, cobra.ArbitraryArgs,
			func(ctx context.Context, n *node.Node, ids []string) error {
				changed, err := changeMirrored(ctx, n, registry, ids, apply)
				a.noteSetAside(ctx, n, action, changed, registry, ids)
				if err == nil {
					a.reportChanged(changed, done)
				}
				return err
			})
	}
	commands := []*cobra.Command{
		a.nodeCommand("list", "List the claims that are set aside, with the reason", takes(),
			func(ctx context.Context, n *node.Node, _ []string) error { return a.listMirrored(ctx, n, registry) }),
		change("retry [CLAIM_ID...]", "Have the daemon read claims that are set aside again: those named, or all",
			"queued again", "mirror.retried", mirror.Followed.Retry),
		change("drop [CLAIM_ID...]", "Stop listing claims that are skipped for good: those named, or all",
			"given up", "mirror.dropped", mirror.Followed.Drop),
	}
	for _, command := range commands {
		command.Flags().StringVar(&registry, "registry", "", "only the [[mirror]] with this `URL`")
	}
	rewind := a.nodeCommand("rewind", "Read every mirrored domain again, so that skipped claims get another try",
		takes(), func(ctx context.Context, n *node.Node, _ []string) error {
			rewound, err := mirror.Rewind(ctx, n.DB)
			if err == nil && rewound > 0 {
				a.noteDone(ctx, n.DB, "mirror.rewound", count(rewound, "cursor"))
			}
			if err == nil {
				a.reportRewound(rewound)
			}
			return err
		})
	return group("mirror", "Work with the registries that this one follows", append(commands, rewind)...)
}

func chooseMirrored(n *node.Node, address string) ([]mirror.Followed, error) {
	chosen := slices.DeleteFunc(mirror.All(n.Config.Mirrors), func(f mirror.Followed) bool {
		return !isChosen(f.Registry, address)
	})
	if len(chosen) == 0 && address != "" {
		return nil, usagef("%s has no such [[mirror]] section", n.Config.Path)
	}
	return chosen, nil
}

func changeMirrored(
	ctx context.Context, n *node.Node, address string, ids []string, apply mirrorChange,
) (total int64, err error) {
	chosen, err := chooseMirrored(n, address)
	if err != nil {
		return 0, err
	}
	if slices.ContainsFunc(ids, func(id string) bool { return strings.TrimSpace(id) == "" }) {
		return 0, usagef("a claim ID is empty; name none to mean all")
	}
	if len(ids) == 0 {
		ids = []string{""}
	}
	for _, id := range ids {
		before := total
		for _, f := range chosen {
			changed, err := apply(f, ctx, n.DB, strings.TrimSpace(id))
			total += changed
			if err != nil {
				return total, err
			}
		}
		if id != "" && total == before {
			return total, fmt.Errorf(`%q is not set aside, or is still being retried; see "mir-keyd mirror list"`, id)
		}
	}
	return total, nil
}

func (a *app) listMirrored(ctx context.Context, n *node.Node, address string) error {
	chosen, err := chooseMirrored(n, address)
	if err != nil {
		return err
	}
	var all []signer.Refusal
	for _, f := range chosen {
		refusals, err := f.Refusals(ctx, n.DB, maxListedRefusals)
		if err != nil {
			return err
		}
		for _, refusal := range refusals {
			all = append(all, signer.Refusal(refusal))
		}
		if len(refusals) == maxListedRefusals {
			a.sayf("Only the first %d of %s from %s are listed.", maxListedRefusals, f.Domain, f.Registry)
		}
	}
	a.reportRefusals(all)
	return nil
}
