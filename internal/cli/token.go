package cli

import (
	"cmp"
	"context"
	"fmt"
	"path"
	"slices"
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
	list := a.nodeCommand("list", "List tokens, without their secrets", takes(), a.listTokens)
	revoke := a.storageCommand("revoke NAME", "End a token at once", takes("NAME"),
		func(ctx context.Context, s *node.Storage, _ *config.Config, args []string) error {
			err := s.Tokens.Revoke(ctx, args[0])
			if err == nil {
				report(a, map[string]string{"revoked": args[0]}, func() { a.printf("Revoked token %s.", args[0]) })
			}
			return err
		})
	return group("token", "Create, list and revoke the tokens of apps and partners",
		a.createTokenCommand(), list, revoke)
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
	durationFlag(command, &lifetime, "expires", "end the token after `DURATION`, such as 90d (default: never)")
	command.MarkFlagsMutuallyExclusive("partner", "domain")
	command.MarkFlagsMutuallyExclusive("partner", "type")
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
		only := token.Token{Types: t.Types[i : i+1]}
		allowed := func(known claimtype.Type) bool { return only.AllowsType(known.Name) }
		if strings.HasPrefix(t.Types[i], "mir.") && !slices.ContainsFunc(n.Signer.Types, allowed) {
			nearest := typed.Nearest(t.Types[i], coreGlobs(n.Signer.Types))
			return fmt.Errorf("--type %s matches no core type; did you mean %q?", glob, nearest)
		}
	}
	return token.CheckName(t.Name)
}

func coreGlobs(types claimtype.Catalog) (globs []string) {
	for _, t := range types {
		globs = append(globs, t.Name, strings.TrimSuffix(t.Name, path.Ext(t.Name))+".*")
	}
	return globs
}

func (a *app) listTokens(ctx context.Context, n *node.Node, _ []string) error {
	tokens, err := n.Tokens.List(ctx)
	if err != nil {
		return err
	}
	report(a, tokens, func() {
		rows := [][]string{{"NAME", "DOMAINS", "TYPES", "CREATED", "EXPIRES"}}
		for _, t := range tokens {
			domains := cmp.Or(strings.Join(t.Domains, ","), "any")
			types := cmp.Or(strings.Join(t.Types, ","), "any")
			if t.Partner {
				domains, types = "(partner)", "-"
			}
			rows = append(rows, []string{t.Name, domains, types, when(&t.Created), when(t.Expires)})
		}
		a.table("", rows)
	})
	return nil
}
