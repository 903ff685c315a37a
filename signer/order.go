package signer

import (
	"context"

	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/protocol/retraction"
	"github.com/mir-keyd/mir-keyd/internal/token"
	"github.com/mir-keyd/mir-keyd/internal/trail"
	"github.com/mir-keyd/mir-keyd/registry"
)

// Issue is [Signer.Sign] for content that has been checked, such as that of a claim which was signed before.
// Each domain must be configured.
func (s *Signer) Issue(ctx context.Context, caller *token.Token, orders []trail.Order) ([]registry.Outcome, error) {
	return s.sign(ctx, caller, len(orders), func(i int) (event, error) {
		order := &orders[i]
		return event{
			Event:                order.Event,
			timeGiven:            order.Asker.IsCopy(),
			asker:                order.Asker,
			unlessRetractedAfter: order.UnlessRetractedAfter,
		}, nil
	})
}

// checkRetraction is for one that is sent as an event, which would otherwise be signed and have no effect.
func checkRetraction(caller *token.Token, metadata []byte) error {
	if caller != nil {
		if err := caller.CheckMayRetract(); err != nil {
			return forbidden("type", "%v", err)
		}
	}
	if _, wellFormed := retraction.ParseMetadata(metadata); !wellFormed {
		return httpapi.Invalid("metadata", `a retraction needs the metadata {"sigHash", "reason"}, with the sigHash `+
			`of the claim that it takes back; POST /v1/claims/{id}/retract fills that in`)
	}
	return nil
}
