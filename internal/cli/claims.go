package cli

import (
	"bytes"
	"context"

	"github.com/go-json-experiment/json/jsontext"
	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/feature/amend"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/registry"
)

func (a *app) claimsCommand() *cobra.Command {
	return group("claims", "List stored claims, take them back, or sign them again",
		a.listClaimsCommand(), a.retractCommand(), a.resignCommand())
}

func (a *app) listClaimsCommand() *cobra.Command {
	var f selectionFlags
	command := a.nodeCommand("list [CLAIM_ID...]", "List claims, with the token that asked for each",
		cobra.ArbitraryArgs,
		func(ctx context.Context, n *node.Node, ids []string) error {
			s, err := f.resolve(ctx, n, ids)
			if err != nil {
				return err
			}
			return a.listClaims(ctx, s)
		})
	command.Example = `  mir-keyd claims list --user-id u-1001
  mir-keyd claims list --token shop --arrived-since 2026-03-01T09:00:00Z`
	f.define(command)
	return command
}

// The columns have fixed widths, since a million rows cannot wait to be aligned.
const claimRow = "%-38s  %-20s  %-20s  %-8.8s  %-23s  %-10s  %s"

func (a *app) listClaims(ctx context.Context, s selected) error {
	listed := 0
	err := s.claims.List(ctx, s.Selection, func(r *registry.Record, c *claim.Claim, relation registry.Relation) error {
		listed++
		if a.json {
			return a.printWithTrail(s, r, relation)
		}
		if listed == 1 {
			a.printf(claimRow, "CLAIM", "ARRIVED", "DATED", "KEY", "TOKEN", "STATE", "DOMAIN AND TYPE")
		}
		a.printf(claimRow, r.ID(), when(&r.IngestedAt), when(new(c.Time())), c.KeyFingerprint(),
			s.labels[r.Asker.Original()], stateOfClaim(r, relation), r.Domain+" "+c.Type())
		return nil
	})
	if err == nil && listed == 0 {
		a.sayf("No stored claim is selected.")
	}
	return err
}

func stateOfClaim(r *registry.Record, relation registry.Relation) string {
	switch {
	case relation.Retracted != nil:
		return "retracted"
	case relation.SupersededBy != nil:
		return "superseded"
	case r.Asker.IsCopy():
		return "copy"
	}
	return "-"
}

func (a *app) printWithTrail(s selected, r *registry.Record, relation registry.Relation) error {
	asker := s.askers[r.Asker.Original()]
	trail := httpapi.Marshal(struct {
		Token   string `json:"token"`
		TokenID string `json:"tokenId"`
		Copy    bool   `json:"copy"`
		registry.Relation
	}{Token: asker.Name, TokenID: asker.ID, Copy: r.Asker.IsCopy(), Relation: relation})

	record := bytes.TrimSuffix(r.AppendJSON(nil), []byte("}"))
	line := jsontext.Value(append(append(record, ','), trail[1:]...))
	err := line.Compact() // a claim is stored with the line breaks that it came with
	a.printf("%s", line)
	return err
}

func (a *app) retractCommand() *cobra.Command {
	var f changeFlags
	var text string
	command := a.nodeCommand("retract [CLAIM_ID...] --reason TEXT",
		"Take claims back, by signing a retraction of each", cobra.ArbitraryArgs,
		func(ctx context.Context, n *node.Node, ids []string) error {
			s, err := f.resolve(ctx, n, ids)
			if err != nil {
				return err
			}
			reason, err := amend.ParseReason(text)
			if err != nil {
				return usagef("--reason %w", err)
			}
			if err := f.checkNamesNoUser(reason); err != nil {
				return err
			}
			return a.signChange(ctx, n, f, s, s.claims.Retract(s.Selection, reason),
				changeWords{verb: "retract", done: "Retracted", reason: reason})
		})
	command.Example = `  mir-keyd claims retract claim_5d1f0c0e8a7b4c3d9e2f1a6b7c8d9e0f --reason "charged twice"
  mir-keyd claims retract --token shop --arrived-since 2026-03-01T09:00:00Z --reason "stolen token" --dry-run`
	f.define(command)
	reasonFlag(command, &text, "why, as `TEXT` that anyone can read")
	return command
}

func (a *app) resignCommand() *cobra.Command {
	var f changeFlags
	command := a.nodeCommand("resign [CLAIM_ID...]",
		"Sign claims of ours again, under the active key", cobra.ArbitraryArgs,
		func(ctx context.Context, n *node.Node, ids []string) error {
			s, err := f.resolve(ctx, n, ids)
			if err != nil {
				return err
			}
			change, err := s.claims.Resign(ctx, s.Selection)
			if err != nil {
				return err
			}
			return a.signChange(ctx, n, f, s, change, changeWords{
				verb:  "sign again",
				done:  "Signed again",
				doubt: "ended with a key, and will count again; if a thief asked for that, add --except-token",
			})
		})
	command.Example = "  mir-keyd claims resign --key 39d8b2c6 --except-token stolen"
	f.define(command)
	return command
}

// signChange is [app.change] for one that signs.
func (a *app) signChange(
	ctx context.Context, n *node.Node, f changeFlags, s selected, change *amend.Change, words changeWords,
) error {
	published := func(planned *amend.Tally) error {
		broken := a.restoreWebroots(ctx, n)
		for domain := range planned.Domains {
			if err := broken.check(domain); err != nil {
				return err
			}
		}
		return nil
	}
	result, err := a.change(ctx, f, s, change, words, published)
	if err != nil {
		return err
	}
	report(a, result, func() {
		a.printChange(result, words)
		if !f.dryRun && result.Changed > 0 && len(n.Forwarders) > 0 {
			a.printf(`The daemon forwards them. Without one, cron or "mir-keyd sync" does.`)
		}
	})
	return nil
}
