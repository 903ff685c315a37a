package cli

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/feature/erasure"
	"github.com/mir-keyd/mir-keyd/internal/node"
)

// chooseOutgoing returns the named requests to other registries, or without names those that match.
func chooseOutgoing(
	ctx context.Context, n *node.Node, ids []string, matches func(erasure.Entry) bool,
) ([]erasure.Entry, error) {
	entries, err := chooseRequests(ctx, n, ids, func(e erasure.Entry) bool { return !e.IsReceived() && matches(e) })
	if i := slices.IndexFunc(entries, erasure.Entry.IsReceived); i >= 0 {
		return nil, usagef(`%s was received; use "erasure honour" or "erasure decline"`, entries[i].ID)
	}
	return entries, err
}

func (a *app) erasureRetryCommand() *cobra.Command {
	var all bool
	command := a.nodeCommand("retry [ID...]", "Send requests again: those named, or all that are queued or refused",
		cobra.ArbitraryArgs, func(ctx context.Context, n *node.Node, ids []string) error {
			entries, err := chooseOutgoing(ctx, n, ids, func(e erasure.Entry) bool {
				return e.IsOpen() || all && e.State == erasure.Delivered && hasForward(n.Config, e)
			})
			if err != nil {
				return err
			}
			if err := erasure.Retry(ctx, n.DB, entries, time.Now()); err != nil {
				return err
			}
			done := countRequests(entries)
			report(a, done, func() { a.printf("%s queued again.", done) })
			return n.FlushErasures(ctx)
		})
	command.Flags().BoolVar(&all, "all", false, "add those that were delivered, for a registry that was restored")
	return command
}

func (a *app) erasureDropCommand() *cobra.Command {
	const short = "Give up on requests: those named, or all that are refused or have lost their [[forward]]"
	return a.nodeCommand("drop [ID...]", short, cobra.ArbitraryArgs,
		func(ctx context.Context, n *node.Node, ids []string) error {
			entries, err := chooseOutgoing(ctx, n, ids, func(e erasure.Entry) bool {
				return e.State == erasure.Refused || e.State == erasure.Queued && !hasForward(n.Config, e)
			})
			if err != nil {
				return err
			}
			entries = slices.DeleteFunc(entries, func(e erasure.Entry) bool { return !e.IsOpen() })
			if err := erasure.Drop(ctx, n.DB, entries, time.Now()); err != nil {
				return err
			}
			done := countRequests(entries)
			report(a, done, func() { a.printf("%s given up.", done) })
			return nil
		})
}

func hasForward(c *config.Config, e erasure.Entry) bool {
	return slices.ContainsFunc(c.Forwards, func(f config.Forward) bool { return f.URL == e.Registry })
}

func checkPassOn(c *config.Config) error {
	if len(c.Forwards) == 0 {
		return errors.New("there is nobody to pass it on to; add a [[forward]] to the settings")
	}
	return nil
}

func (a *app) erasureSendCommand() *cobra.Command {
	var domain string
	var since time.Time
	command := a.nodeCommand("send CLAIM_ID... | --since TIME", "Pass on erasures that were made without --pass-on",
		cobra.ArbitraryArgs, func(ctx context.Context, n *node.Node, ids []string) error {
			if (len(ids) == 0) == since.IsZero() {
				return usagef(`give either the claims' IDs, as "mir-keyd erase --list" shows them, or --since`)
			}
			name, err := oneDomain(n.Config, domain) // an erased claim no longer says whose it was
			if err != nil {
				return err
			}
			if err := checkPassOn(n.Config); err != nil {
				return err
			}
			if len(ids) == 0 {
				ids, err = erasedSince(ctx, n, since)
			}
			if err != nil {
				return err
			}
			queued, err := erasure.PassOnLater(ctx, n.DB, n.Ledger, n.Config, name, ids)
			if err != nil {
				return err
			}
			report(a, map[string]int{"claims": queued}, func() {})
			a.passOn(ctx, n, int64(len(ids)), int64(queued))
			return nil
		})
	domainFlag(command, &domain)
	timeFlag(command, &since, "since", "every claim that was erased at `TIME` or later")
	return command
}

func erasedSince(ctx context.Context, n *node.Node, since time.Time) (ids []string, err error) {
	erasures, err := n.Ledger.Erasures(ctx)
	for _, e := range erasures {
		if !e.At.Before(since) {
			ids = append(ids, e.ClaimID)
		}
	}
	if err == nil && len(ids) == 0 {
		err = errors.New(`no claim was erased since then; see "mir-keyd erase --list"`)
	}
	return ids, err
}

// passOn ends "erase --pass-on", which has queued requests for some of the claims that it erased.
func (a *app) passOn(ctx context.Context, n *node.Node, erased, queued int64) {
	if queued < erased {
		a.sayf("warning: there is nobody to pass the erasure of %s on to: "+
			"that takes a domain of this installation, and a [[forward]] for it", count(erased-queued, "claim"))
	}
	if queued > 0 {
		a.sayf(`Passing on the erasure of %s; "mir-keyd erasure list --all" shows each registry's answer.`,
			count(queued, "claim"))
	}
	a.sendErasures(ctx, n)
}

// sendErasures only warns, since the claims are erased here whatever becomes of the requests.
func (a *app) sendErasures(ctx context.Context, n *node.Node) {
	if err := n.FlushErasures(ctx); err != nil {
		for line := range strings.Lines(err.Error()) {
			a.sayf("warning: %s", strings.TrimSpace(line))
		}
	}
}
