package cli

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/claimtype"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
	"github.com/mir-keyd/mir-keyd/internal/token"
)

func (a *app) tokenCommand() *cobra.Command {
	var all bool
	list := a.nodeCommand("list", "List tokens with their use, but without their secrets", takes(),
		func(ctx context.Context, n *node.Node, _ []string) error { return a.listTokens(ctx, n, all) })
	list.Flags().BoolVar(&all, "all", false, "list revoked tokens too")
	revoke := a.storageCommand("revoke NAME", "End a token at once", takes("NAME"), a.revokeToken)
	return group("token", "Create, list and revoke the tokens of apps and partners",
		a.createTokenCommand(), list, revoke)
}

func (a *app) revokeToken(ctx context.Context, s *node.Storage, _ *config.Config, args []string) error {
	tokens, err := s.Tokens.List(ctx)
	if err != nil {
		return err
	}
	if err := s.Tokens.Revoke(ctx, args[0]); err != nil {
		return err
	}
	var next []nextStep
	for _, t := range tokens {
		if t.Name != args[0] && t.ID != args[0] {
			continue
		}
		next = append(next, a.nextStep("To replace it with one of the same scope:", createLike(t)...))
		if !t.Partner {
			const why = `Its claims stay valid. If it was stolen, list them; "claims retract" takes the same flags.`
			next = append(next, a.nextStep(why, "claims", "list", "--token", t.ID))
		}
	}
	report(a, map[string]string{"revoked": args[0]}, func() {
		a.printf("Revoked token %s.", args[0])
		a.printNext(next)
	})
	return nil
}

// createLike returns the arguments that create a token with the name, scope and lifetime of another.
func createLike(t token.Token) []string {
	args := []string{"token", "create", t.Name}
	for _, domain := range t.Domains {
		args = append(args, "--domain", domain)
	}
	for _, glob := range t.Types {
		args = append(args, "--type", glob)
	}
	if t.Expires != nil {
		args = append(args, "--expires", typed.FormatDuration(max(t.Expires.Sub(t.Created), time.Second)))
	}
	if t.Retract {
		args = append(args, "--retract")
	}
	if t.Partner {
		args = append(args, "--partner")
	}
	return args
}

func (a *app) createTokenCommand() *cobra.Command {
	var t token.Token
	var lifetime time.Duration
	command := a.nodeCommand("create NAME", "Create a token and print it, once", takes("NAME"),
		func(ctx context.Context, n *node.Node, args []string) error {
			t.Name = args[0]
			if lifetime > 0 {
				t.Expires = new(time.Now().Add(lifetime).UTC().Truncate(time.Millisecond))
			}
			if err := checkScope(n, &t); err != nil {
				return usageError{err}
			}
			secret, err := n.Tokens.Create(ctx, &t)
			if err != nil {
				return err
			}
			result := struct {
				*token.Token
				Secret string `json:"token"`
			}{Token: &t, Secret: secret}
			report(a, result, func() { a.printf("%s", secret) })
			return nil
		})
	command.Flags().StringSliceVar(&t.Domains, "domain", nil, "allow only domain `D`; may be repeated")
	command.Flags().StringSliceVar(&t.Types, "type", nil,
		"allow only types that match `GLOB`, such as 'transaction.*'; may be repeated")
	command.Flags().BoolVar(&t.Partner, "partner", false, "raise the registry's rate limit instead of allowing signing")
	command.Flags().BoolVar(&t.Retract, "retract", false, "also allow taking claims back, within its domains and types")
	durationFlag(command, &lifetime, "expires", "end the token after `DURATION`, such as 90d (default: never)")
	command.MarkFlagsMutuallyExclusive("partner", "domain")
	command.MarkFlagsMutuallyExclusive("partner", "type")
	command.MarkFlagsMutuallyExclusive("partner", "retract")
	return command
}

// checkScope normalises a scope, and refuses one that could never match.
func checkScope(n *node.Node, t *token.Token) (err error) {
	for i, domain := range t.Domains {
		t.Domains[i], err = oneDomain(n.Config, domain)
		if err != nil {
			return err
		}
	}
	for i, glob := range t.Types {
		t.Types[i], err = token.TypeGlob(glob)
		if err != nil {
			return err
		}
		if err := checkCoreGlob(t.Types[i], n.Signer.Types); err != nil {
			return fmt.Errorf("--type %w", err)
		}
	}
	return token.CheckName(t.Name)
}

// checkCoreGlob refuses a glob that is meant for core types, and matches none.
func checkCoreGlob(glob string, types claimtype.Catalog) error {
	if !strings.HasPrefix(glob, "mir.") || strings.Contains(glob, ":") || matchesAny(glob, types) {
		return nil
	}
	if !strings.ContainsAny(glob, "*?") { // the catalog knows that unverified is no slip for verified
		return types.CheckName(glob)
	}
	var categories []string
	for _, t := range types {
		if t.Core {
			categories = append(categories, category(t.Name))
		}
	}
	rest := strings.TrimPrefix(glob, "mir.")
	near, found := typed.Misspelling(category(glob), categories)
	if meant := "mir." + strings.Replace(rest, category(glob), near, 1); found && matchesAny(meant, types) {
		return fmt.Errorf("%s matches no core type; did you mean %q?", glob, meant)
	}
	return fmt.Errorf("%s matches no core type, as /v1/types lists them; write types of your own as example.com:%s",
		glob, rest)
}

func matchesAny(glob string, types claimtype.Catalog) bool {
	only := token.Token{Types: []string{glob}}
	return slices.ContainsFunc(types, func(known claimtype.Type) bool { return only.AllowsType(known.Name) })
}

// category returns the "account" of mir.account.created, mir.account.* and mir.account*.
func category(glob string) string {
	first, _, _ := strings.Cut(strings.TrimPrefix(glob, "mir."), ".")
	return strings.Trim(first, "*")
}

func (a *app) listTokens(ctx context.Context, n *node.Node, all bool) error {
	tokens, err := n.Tokens.History(ctx)
	if err != nil {
		return err
	}
	tokens = slices.DeleteFunc(tokens, func(t token.Used) bool { return t.Revoked && !all })
	report(a, tokens, func() {
		rows := [][]string{{"NAME", "DOMAINS", "TYPES", "CREATED", "EXPIRES", "LAST USED", "CLAIMS", "ID", "NOTE"}}
		for _, t := range tokens {
			domains := cmp.Or(strings.Join(t.Domains, ","), "any")
			types := cmp.Or(strings.Join(t.Types, ","), "any")
			if t.Partner {
				domains, types = "(partner)", "-"
			}
			rows = append(rows, []string{t.Name, domains, types, when(&t.Created), when(t.Expires),
				when(t.LastUsed), strconv.FormatInt(t.Claims, 10), t.ID, noteOnToken(t)})
		}
		a.table("", rows)
	})
	return nil
}

func noteOnToken(t token.Used) string {
	switch {
	case t.RevokedAt != nil:
		return "revoked " + when(t.RevokedAt)
	case t.Revoked:
		return "revoked"
	case t.Retract:
		return "may retract"
	}
	return "-"
}
