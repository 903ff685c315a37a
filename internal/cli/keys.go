package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/text/textfile"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/publisher"
)

func (a *app) keysCommand() *cobra.Command {
	var domain string
	commands := []*cobra.Command{
		a.nodeCommand("list", "List keys", takes(), func(ctx context.Context, n *node.Node, _ []string) error {
			keys, err := listKeys(ctx, n.Storage, n.Config, domain)
			if err == nil {
				report(a, keys, func() { a.printKeys(keys) })
			}
			return err
		}),
		a.nodeCommand("import FILE",
			"Take over a private key (PEM, JWK, hex or base64), or the public keys of a mir.json", takes("FILE"),
			func(ctx context.Context, n *node.Node, args []string) error {
				return a.importKeys(ctx, n, domain, args[0])
			}),
		a.nodeCommand("history", "Print the audit trail of every key", takes(),
			func(ctx context.Context, n *node.Node, _ []string) error { return a.keyHistory(ctx, n, domain) }),
		a.pruneCommand(&domain),
	}
	for _, command := range commands {
		domainFlag(command, &domain)
	}
	return group("keys", "List, import and prune keys, and show their history", commands...)
}

func listKeys(ctx context.Context, s *node.Storage, c *config.Config, domain string) ([]publisher.KeyInfo, error) {
	names, err := someDomains(c, domain)
	if err != nil {
		return nil, err
	}
	var keys []publisher.KeyInfo
	for _, name := range names {
		ring, err := s.Keys.Load(ctx, name)
		if errors.Is(err, keystore.ErrNoKeys) { // it was only just configured
			continue
		} else if err != nil {
			return nil, err
		}
		keys = append(keys, publisher.Describe(ring)...)
	}
	return keys, nil
}

// stateOf marks a retired key that is no longer published.
func stateOf(key publisher.KeyInfo) string {
	if key.State == keystore.Retired && key.Purged {
		return "pruned"
	}
	return string(key.State)
}

func (a *app) printKeys(keys []publisher.KeyInfo) {
	rows := [][]string{{"DOMAIN", "FINGERPRINT", "STATE", "CREATED", "EXPIRES"}}
	for _, key := range keys {
		row := []string{key.Domain, key.Fingerprint, stateOf(key), when(&key.Created), when(key.Expires)}
		rows = append(rows, row)
	}
	a.table("", rows)
}

// readFile reads a small file, or standard input for "-".
func (a *app) readFile(path string) ([]byte, error) {
	if path == "-" {
		return textfile.ReadAll(a.stdin, "standard input")
	}
	text, err := textfile.Read(path)
	if err != nil {
		return nil, usageError{err}
	}
	return text, nil
}

// checkRoom fails if a change takes a channel past its ceiling, or further past it.
func checkRoom(before, after []publisher.Room) error {
	for _, room := range after {
		unchanged := func(old publisher.Room) bool { return old.Channel == room.Channel && old.Keys >= room.Keys }
		if room.Keys > room.Ceiling && !slices.ContainsFunc(before, unchanged) {
			return fmt.Errorf("nothing was imported, as there is no room for these keys: with them, %s", room.Message)
		}
	}
	return nil
}

func (a *app) importKeys(ctx context.Context, n *node.Node, domain, path string) error {
	name, err := oneDomain(n.Config, domain)
	if err != nil {
		return err
	}
	text, err := a.readFile(path)
	if err != nil {
		return err
	}
	imported, err := keystore.ParseImport(text)
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	ring, err := n.Keys.Update(ctx, name, func(r *keystore.Ring) error {
		before := n.Publisher.LastStatus(r).Room
		if err := r.Import(keystore.Now().Wall, imported); err != nil {
			return err
		}
		return checkRoom(before, n.Publisher.LastStatus(r).Room)
	})
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}

	keys := slices.DeleteFunc(publisher.Describe(ring), func(key publisher.KeyInfo) bool {
		return !imported.Holds(key.Public)
	})
	report(a, keys, func() { a.printImported(keys, ring, n.Config.Domain(name)) })
	return nil
}

// printImported says what will become of each kind of key that was imported.
func (a *app) printImported(keys []publisher.KeyInfo, ring *keystore.Ring, domain *config.Domain) {
	has := func(state keystore.State) bool {
		return slices.ContainsFunc(keys, func(key publisher.KeyInfo) bool { return key.State == state })
	}
	a.printKeys(keys)
	a.printf("")
	switch {
	case has(keystore.Next) && ring.Active() == nil:
		a.printf("The next key signs as soon as it has been seen from outside.")
	case has(keystore.Next):
		a.printf(`The next key signs after the next rotation; for that now, run "mir-keyd rotate --wait".`)
	}
	if has(keystore.Retiring) {
		a.printf("A retiring key expires after the overlap (%v); whatever else signs with it must stop by then.",
			domain.Overlap)
	}
	if has(keystore.Retired) {
		a.printf(`A retired key also goes into DNS, which has no dates; ` +
			`if it was stolen, run "mir-keyd revoke" on it first.`)
	}
	a.printf(`The daemon publishes these keys at once; without one, run "mir-keyd sync".`)
}

func (a *app) keyHistory(ctx context.Context, n *node.Node, domain string) error {
	names, err := someDomains(n.Config, domain)
	if err != nil {
		return err
	}
	var events []keystore.Event
	for _, name := range names {
		history, err := n.Keys.History(ctx, name)
		if err != nil {
			return err
		}
		events = append(events, history...)
	}
	report(a, events, func() {
		rows := [][]string{{"TIME", "DOMAIN", "KEY", "EVENT", "DETAIL"}}
		for _, e := range events {
			rows = append(rows, []string{when(&e.At), e.Domain, e.Fingerprint[:8], e.Event, e.Detail})
		}
		a.table("", rows)
	})
	return nil
}
