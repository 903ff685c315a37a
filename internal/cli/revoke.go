package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/system/pause"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/publisher"
)

type revokeFlags struct {
	publisher.Revocation
	domain   string
	all, yes bool
}

func (a *app) revokeCommand() *cobra.Command {
	var f revokeFlags
	command := a.storageCommand("revoke FINGERPRINT | --all",
		"Stop a stolen key at once, and replace it", cobra.MaximumNArgs(1),
		func(ctx context.Context, s *node.Storage, c *config.Config, args []string) error {
			if f.all == (len(args) == 1) {
				return usagef("name one key by its fingerprint, or give --all for a stolen host")
			}
			if f.At.After(time.Now().Add(claim.ClockSkew)) {
				return usagef("--at is in the future, which would leave the key valid until then; " +
					"give the time of the theft")
			}
			names, err := someDomains(c, f.domain)
			if err == nil && !f.all {
				names, f.Fingerprint, err = findKey(ctx, s, c, f.domain, args[0])
			}
			if err == nil && !f.yes {
				err = a.confirm(ctx, f.question(names))
			}
			if err != nil {
				return err
			}
			return a.revoke(ctx, s, c, names, f)
		})
	domainFlag(command, &f.domain)
	command.Flags().BoolVar(&f.all, "all", false,
		"revoke the active and next keys of every domain, or of --domain; with --at, all that the host has held since")
	command.Flags().BoolVar(&f.Purge, "purge", false,
		"take the key out of mir.json too, so that none of its claims verifies")
	command.Flags().BoolVar(&f.yes, "yes", false, "do not ask")
	timeFlag(command, &f.At, "at", "the `TIME` of the theft; claims dated later stop verifying (default: now)")
	return command
}

// findKey resolves a prefix. One key may have been imported under several domains.
func findKey(
	ctx context.Context, s *node.Storage, c *config.Config, domain, prefix string,
) (names []string, fingerprint string, err error) {
	prefix = strings.ToLower(strings.TrimSpace(prefix))
	if prefix == "" {
		return nil, "", usagef("the fingerprint is empty")
	}
	keys, err := listKeys(ctx, s, c, domain)
	for _, key := range keys {
		if !strings.HasPrefix(key.Fingerprint, prefix) {
			continue
		}
		if fingerprint != "" && fingerprint != key.Fingerprint {
			return nil, "", usagef("%s starts several fingerprints; give more digits", prefix)
		}
		names = append(names, key.Domain)
		fingerprint = key.Fingerprint
	}
	if err == nil && fingerprint == "" {
		err = fmt.Errorf(`no key's fingerprint starts with %q; see "mir-keyd keys list"`, prefix)
	}
	return names, fingerprint, err
}

func (f revokeFlags) question(names []string) string {
	which := "the active and next keys"
	var earlier string
	switch {
	case !f.all:
		which = "key " + f.Fingerprint[:8]
	case !f.At.IsZero():
		earlier = ", and every other whose private half may have been on the host at " + when(&f.At) +
			" or later (rotated out since, or retired or adopted by a restore)"
	}
	effect := "Claims dated after now stop verifying."
	if !f.At.IsZero() {
		effect = "Claims dated after " + when(&f.At) + " stop verifying."
	}
	if f.Purge {
		effect = "Every claim under a revoked key stops verifying."
	}
	return fmt.Sprintf("Revoke %s of %s%s? %s", which, strings.Join(names, ", "), earlier, effect)
}

func (a *app) revoke(ctx context.Context, s *node.Storage, c *config.Config, names []string, f revokeFlags) error {
	type result struct {
		publisher.Status
		Revoked []publisher.Revoked `json:"revoked"`
		Next    []nextStep          `json:"next"`
	}
	results := make([]result, len(names))
	var failures []error
	for i, name := range names { // every key stops before any network is touched
		var err error
		results[i].Revoked, err = f.Apply(ctx, s.Keys, s.Ledger, keystore.Now, name)
		if err != nil {
			failures = append(failures, fmt.Errorf("%s: %w", name, err))
		}
		for _, key := range results[i].Revoked {
			if !a.json {
				a.printf("%s: revoked key %.8s as of %s; %s dated after that",
					name, key.Fingerprint, when(&key.Expires), count(key.ClaimsAfter, "stored claim"))
			}
		}
	}
	_ = a.stdout.Flush()

	n, err := s.Configure(ctx, c)
	if err != nil {
		// Only its text is kept: a config.Error would give exit code 2, yet the revocation itself was done.
		return errors.Join(append(failures, errUnfinished, errors.New(err.Error()))...)
	}
	statuses, err := eachDomain(ctx, names, func(name string) (publisher.Status, error) {
		return reconcileUntilServed(ctx, n, name)
	})
	if err != nil {
		return err
	}

	unfinished := false
	var next []nextStep
	for i, status := range statuses {
		results[i].Status = status
		results[i].Next = a.afterRevocation(names[i], results[i].Revoked)
		next = append(next, results[i].Next...)
		unfinished = unfinished || isUnfinished(status)
		a.warnOfPurges(status, results[i].Revoked, f.Purge)
	}
	if f.all {
		for _, name := range names {
			failures = append(failures, a.warnOfFormerHost(ctx, s.Keys, name))
		}
	}
	report(a, results, func() {
		for _, status := range statuses {
			a.printStep(status, false)
		}
	})
	if f.all {
		next = append(next, a.afterStolenHost(ctx, n)...)
	}
	if !a.json {
		a.printNext(next)
	}
	if unfinished {
		failures = append(failures, errUnfinished)
	}
	return errors.Join(failures...)
}

// isUnfinished passes over a channel that is merely too full for a rotation: a revocation has room there.
func isUnfinished(status publisher.Status) bool {
	return len(status.Manual) > 0 || slices.ContainsFunc(status.Problems, func(problem string) bool {
		return !onlyStopsRotation(status, problem)
	})
}

// warnOfPurges names keys that had to leave a full mir.json to make room for their replacements.
func (a *app) warnOfPurges(status publisher.Status, revoked []publisher.Revoked, askedFor bool) {
	for _, key := range status.Keys {
		isRevoked := func(r publisher.Revoked) bool { return r.Fingerprint == key.Fingerprint }
		if !askedFor && key.Purged && key.Activated != nil && slices.ContainsFunc(revoked, isRevoked) {
			a.sayf("warning: key %.8s is not in mir.json, so none of its claims verifies", key.Fingerprint)
		}
	}
}

var errUnfinished = errors.New(`signing with the key has stopped, but publishing is not finished; ` +
	`the daemon, cron or "mir-keyd sync" finishes it`)

// warnOfFormerHost names the keys that a restore left valid, since the stolen host may be the one that it replaced.
func (a *app) warnOfFormerHost(ctx context.Context, keys *keystore.Store, name string) error {
	ring, err := keys.Load(ctx, name)
	if err != nil {
		return err
	}
	history, err := keys.History(ctx, name)
	for _, key := range ring.LeftByRestore(history) {
		a.sayf(`warning: %s: key %s is still valid, and its private half may be on the host from before the restore; `+
			`if that host was stolen, run "mir-keyd revoke --all --at TIME" with a time before %s`,
			name, key.ShortID(), when(&key.Replaced))
	}
	return err
}

// reconcileUntilServed gives a running daemon a moment to serve the change. The
// status lists the changes of every round.
func reconcileUntilServed(ctx context.Context, n *node.Node, name string) (publisher.Status, error) {
	deadline := time.Now().Add(2 * time.Second)
	var changes, repairs []string
	for {
		status, err := n.Publisher.Reconcile(ctx, name, publisher.Goal{})
		changes = slices.Concat(changes, status.Changes)
		status.Changes = changes
		repairs = slices.Concat(repairs, status.Repairs)
		status.Repairs = repairs
		if err != nil || !status.Behind || time.Now().After(deadline) {
			return status, err
		}
		if !pause.For(ctx, 300*time.Millisecond) {
			return status, nil
		}
	}
}
