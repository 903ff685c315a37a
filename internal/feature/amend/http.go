package amend

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/audit"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/token"
	"github.com/mir-keyd/mir-keyd/internal/trail"
	"github.com/mir-keyd/mir-keyd/registry"
)

// Routes returns those of the local listener.
func (c Claims) Routes() []httpapi.Route {
	return []httpapi.Route{{Pattern: "POST /v1/claims/{id}/retract", Handler: c.Signer.Authorized(c.serveRetraction)}}
}

func forbidden(format string, args ...any) error {
	return httpapi.Errorf(http.StatusForbidden, "FORBIDDEN", format, args...)
}

func (c Claims) serveRetraction(w http.ResponseWriter, r *http.Request, caller *token.Token) error {
	if err := caller.CheckMayRetract(); err != nil {
		return forbidden("%v", err)
	}
	reason, err := readReason(r)
	if err != nil {
		return err
	}
	for {
		outcome, err := c.retractOne(r.Context(), caller, r.PathValue("id"), reason)
		if errors.Is(err, registry.ErrOvertaken) {
			continue
		}
		if err != nil {
			return err
		}
		return outcome.Result().Send(w)
	}
}

func readReason(r *http.Request) (string, error) {
	body, err := httpapi.Body(r, httpapi.MaxBody)
	if err != nil {
		return "", err
	}
	values, err := httpapi.Members(body, "reason")
	if err != nil {
		return "", err
	}
	text, err := httpapi.String("reason", values[0])
	if err != nil {
		return "", err
	}
	reason, err := ParseReason(text)
	if err != nil {
		return "", httpapi.Invalid("reason", "reason %v", err)
	}
	return reason, nil
}

// retractOne returns the claim's retraction, new or not.
func (c Claims) retractOne(ctx context.Context, caller *token.Token, id, reason string) (registry.Outcome, error) {
	record, err := c.Signer.Ledger.Get(ctx, id)
	if err != nil {
		return registry.Outcome{}, err
	}
	selection := &trail.Selection{IDs: []string{record.ID()}, Last: record.Seq}
	b, err := c.readBatch(ctx, selection, []registry.Record{*record})
	if err != nil {
		return registry.Outcome{}, err
	}

	chosen, skip := c.planRetraction(b, 0)
	if err := checkScope(caller, b.Held[0].Claim, skip); err != nil {
		return registry.Outcome{}, err
	}
	outcomes, err := c.retractFor(ctx, caller, b, chosen, reason)
	if err != nil {
		return registry.Outcome{}, err
	}
	if n := slices.Index(chosen, 0); n >= 0 {
		return outcomes[n], nil
	}
	return c.confirm(ctx, b, b.Families[0].RetractedBy)
}

// checkScope says why a caller cannot retract a claim, if that is so.
func checkScope(caller *token.Token, c *claim.Claim, skip Skip) error {
	domain := strings.ToLower(c.Domain())
	switch {
	case skip == OtherDomain:
		return forbidden("only %s can retract this claim, and it is not configured here", domain)
	case !caller.AllowsDomain(domain):
		return forbidden("token %s may not act for %s", caller.Name, domain)
	case skip == IsRetraction:
		return httpapi.Invalid("", "this claim is a retraction, which is final; sign a new event instead")
	case !caller.AllowsType(c.Type()):
		return forbidden("token %s may retract only %s", caller.Name, strings.Join(caller.Types, ", "))
	}
	return nil
}

// confirm answers with a stored claim as a repeated submission is: only once it is as safe as a new one would be.
func (c Claims) confirm(ctx context.Context, b *batch, i int) (registry.Outcome, error) {
	outcomes, err := c.Signer.Ledger.Append(ctx, []registry.Entry{{Claim: b.Held[i].Claim, Text: b.Records[i].Claim}})
	if err != nil {
		return registry.Outcome{}, err
	}
	return outcomes[0], nil
}

func (c Claims) retractFor(
	ctx context.Context, caller *token.Token, b *batch, chosen []int, reason string,
) ([]registry.Outcome, error) {
	if len(chosen) == 0 {
		return nil, nil
	}
	orders, err := b.retractions(chosen, reason, caller.Asker)
	if err != nil {
		return nil, err
	}
	outcomes, err := c.Signer.Issue(ctx, caller, orders)
	if err != nil {
		return nil, err
	}
	for _, outcome := range outcomes {
		if outcome.Err != nil {
			return nil, outcome.Err
		}
	}

	change := audit.Change{
		Action: "claims.retracted",
		Domain: b.Records[0].Domain,
		Detail: b.Records[0].ID() + " by token " + caller.ID + "; reason: " + reason,
	}
	ctx = context.WithoutCancel(ctx) // the retraction is stored, whether or not the caller waits
	return outcomes, c.DB.Write(ctx, func(tx *database.Tx) error {
		_, err := audit.Note(ctx, tx, time.Now(), change)
		return err
	})
}
