package cli

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/feature/erasure"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

func (a *app) erasureCommand() *cobra.Command {
	return group("erasure", "See and decide requests for erasure, from other registries and to them",
		a.erasureListCommand(),
		a.erasureHonourCommand(),
		a.erasureDeclineCommand(),
		a.erasureSendCommand(),
		a.erasureRetryCommand(),
		a.erasureDropCommand(),
	)
}

// chooseRequests returns the named requests, or without names those that match.
func chooseRequests(
	ctx context.Context, n *node.Node, ids []string, matches func(erasure.Entry) bool,
) ([]erasure.Entry, error) {
	all, err := erasure.List(ctx, n.DB)
	if err != nil {
		return nil, err
	}
	if len(ids) == 0 {
		return slices.DeleteFunc(all, func(e erasure.Entry) bool { return !matches(e) }), nil
	}
	named := map[string]bool{}
	for _, id := range ids {
		tidy := strings.ToLower(strings.TrimSpace(id))
		if !slices.ContainsFunc(all, func(e erasure.Entry) bool { return e.ID == tidy }) {
			return nil, fmt.Errorf(`no request has the ID %.80q; "mir-keyd erasure list --all" shows them`, id)
		}
		named[tidy] = true
	}
	return slices.DeleteFunc(all, func(e erasure.Entry) bool { return !named[e.ID] }), nil
}

func (a *app) erasureListCommand() *cobra.Command {
	var all bool
	command := a.nodeCommand("list [ID...]", "List the open requests, or those named with their claims",
		cobra.ArbitraryArgs, func(ctx context.Context, n *node.Node, ids []string) error {
			entries, err := chooseRequests(ctx, n, ids, func(e erasure.Entry) bool { return all || e.IsOpen() })
			if err != nil {
				return err
			}
			if len(ids) > 0 {
				for i, e := range entries {
					entries[i].ClaimIDs, err = erasure.ClaimIDs(ctx, n.DB, n.Ledger, e)
					if err != nil {
						return err
					}
				}
			}
			report(a, entries, func() { a.printRequests(entries) })
			return nil
		})
	command.Flags().BoolVar(&all, "all", false, "add those that are honoured, declined, delivered or dropped")
	return command
}

func (a *app) printRequests(entries []erasure.Entry) {
	rows := [][]string{{"ID", "DOMAIN", "CLAIMS", "SINCE", "STATE", "DETAIL"}}
	for _, e := range entries {
		detail := strings.TrimSuffix("to "+e.Registry+": "+e.Detail, ": ")
		if e.IsReceived() {
			detail = fmt.Sprintf("signed with key %.8s", e.KeyFingerprint)
		}
		rows = append(rows, []string{e.ID, e.Domain, strconv.Itoa(e.Claims), when(&e.At), string(e.State), detail})
	}
	a.table("", rows)
	for _, e := range entries {
		a.list(e.ID+": ", e.ClaimIDs)
	}
}

// chooseReceived returns the named requests or a domain's waiting ones, and never all.
func chooseReceived(ctx context.Context, n *node.Node, ids []string, domain string) ([]erasure.Entry, error) {
	if (len(ids) == 0) == (domain == "") {
		return nil, usagef(`give either the requests' IDs, as "mir-keyd erasure list" shows them, or --domain`)
	}
	name, err := typed.Domain(domain)
	if domain != "" && err != nil {
		return nil, usagef("--domain %v", err)
	}
	entries, err := chooseRequests(ctx, n, ids, func(e erasure.Entry) bool {
		return e.State == erasure.Waiting && e.Domain == name
	})
	for _, e := range entries {
		if !e.IsReceived() {
			return nil, usagef(`%s goes to another registry; use "erasure retry" or "erasure drop"`, e.ID)
		}
	}
	return entries, err
}

// requestCounts is the result of a change to requests.
type requestCounts struct {
	Requests int `json:"requests"`
	Claims   int `json:"claims"`
}

func countRequests(entries []erasure.Entry) requestCounts {
	counts := requestCounts{Requests: len(entries)}
	for _, e := range entries {
		counts.Claims += e.Claims
	}
	return counts
}

func (c requestCounts) String() string {
	return count(c.Requests, "request") + " for " + count(c.Claims, "claim")
}

type honourFlags struct {
	domain             string
	dryRun, yes, force bool
}

func (a *app) erasureHonourCommand() *cobra.Command {
	var f honourFlags
	command := a.nodeCommand("honour ID... | --domain D", "Erase the claims that received requests name, for good",
		cobra.ArbitraryArgs, func(ctx context.Context, n *node.Node, ids []string) error {
			entries, err := chooseReceived(ctx, n, ids, f.domain)
			if err != nil {
				return err
			}
			isDone := func(e erasure.Entry) bool { return e.State == erasure.Honoured }
			return a.honour(ctx, n, slices.DeleteFunc(entries, isDone), f)
		})
	command.Aliases = []string{"honor"}
	command.Flags().StringVar(&f.domain, "domain", "", "every waiting request of the domain `D`")
	command.Flags().BoolVar(&f.dryRun, "dry-run", false, "only count them")
	command.Flags().BoolVar(&f.yes, "yes", false, "do not ask")
	command.Flags().BoolVar(&f.force, "force", false, "even if the key that asked has ended, or cannot be looked up")
	return command
}

func (a *app) honour(ctx context.Context, n *node.Node, entries []erasure.Entry, f honourFlags) error {
	inbox := n.NewErasureInbox()
	if !f.force {
		if err := checkAskingKeys(ctx, inbox, entries); err != nil {
			return err
		}
	}
	planned := countRequests(entries)
	if f.dryRun {
		report(a, planned, func() { a.printf("Would honour %s.", planned) })
		return nil
	}
	if !f.yes && len(entries) > 0 {
		if err := a.confirm(ctx, fmt.Sprintf("Honour %s?", planned)); err != nil {
			return err
		}
	}

	progress := terminal.NewBar(a.stderr, "claims", int64(planned.Claims))
	done := requestCounts{Requests: len(entries)}
	for i, e := range entries {
		erased, err := inbox.Honour(ctx, e)
		if err != nil {
			progress.Clear()
			return fmt.Errorf("stopped after %s; run it again for the rest: %w", count(i, "request"), err)
		}
		done.Claims += erased
		progress.Add(e.Claims)
	}
	progress.Clear()
	n.DB.Scrub()
	report(a, done, func() {
		a.printf("Honoured %s, and erased %s.", count(done.Requests, "request"), count(done.Claims, "claim"))
	})
	a.sendErasures(ctx, n)
	return nil
}

// checkAskingKeys keeps a thief's request from being honoured after the theft was found out.
func checkAskingKeys(ctx context.Context, inbox *erasure.Inbox, entries []erasure.Entry) error {
	for _, e := range entries {
		if err := inbox.CheckKey(ctx, e); err != nil {
			return fmt.Errorf("nothing was erased, as the key of %s may have been stolen: %w; "+
				"have the issuer ask again, decline the request, or add --force", e.ID, err)
		}
	}
	return nil
}

func (a *app) erasureDeclineCommand() *cobra.Command {
	var domain string
	command := a.nodeCommand("decline ID... | --domain D", "Keep the claims that received requests name",
		cobra.ArbitraryArgs, func(ctx context.Context, n *node.Node, ids []string) error {
			entries, err := chooseReceived(ctx, n, ids, domain)
			if err != nil {
				return err
			}
			for _, e := range entries {
				if e.State == erasure.Honoured {
					return fmt.Errorf("nothing was declined, as %s is honoured, and its claims are gone", e.ID)
				}
			}
			inbox := n.NewErasureInbox()
			for _, e := range entries {
				if err := inbox.Decline(ctx, e); err != nil {
					return err
				}
			}
			done := countRequests(entries)
			report(a, done, func() { a.printf("Declined %s.", done) })
			return nil
		})
	command.Flags().StringVar(&domain, "domain", "", "every waiting request of the domain `D`")
	return command
}
