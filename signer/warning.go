package signer

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/claimtype"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/text/doubt"
	"github.com/mir-keyd/mir-keyd/internal/token"
	"github.com/mir-keyd/mir-keyd/registry"
)

// doubts returns the warnings about an event that has passed every check, or, for a strict
// domain, the first as an error. It changes nothing about what is signed.
func doubts(domain *config.Domain, r Request, e *event) (warnings []httpapi.Warning, err error) {
	add := func(d doubt.Doubt) {
		if d.Code != "" {
			warnings = append(warnings, httpapi.Warning(d))
		}
	}
	if r.Subject != "" {
		add(doubt.Subject(e.Subject))
	} else {
		add(doubt.UserID(r.UserID))
	}
	if r.Subject == "" && domain.Subject == config.SubjectSHA256 {
		add(doubt.PlainHashed(r.UserID))
	}
	if e.timeGiven {
		add(doubt.Timestamp(e.Time))
	} else if r.EmptyTimestamp {
		add(doubt.EmptyTimestamp())
	}
	add(doubt.IdempotencyKey(r.IdempotencyKey))
	for _, d := range doubt.Metadata(r.Metadata, domain.AllowPII) {
		add(d)
	}
	if domain.Strict && len(warnings) > 0 {
		return nil, httpapi.Invalid(warnings[0].Member, "%s (refused since %s has strict = true)",
			warnings[0].Message, domain.Name)
	}

	// Such a claim verifies and says what was meant, so a strict domain takes it too.
	if claimtype.IsFormerCore(e.Type) {
		add(doubt.Doubt{
			Code:   doubt.FormerCoreType,
			Member: "type",
			Message: "type " + e.Type + " is no longer a core type of MIR, and other registries may refuse it; " +
				"send " + domain.Name + ":" + strings.TrimPrefix(e.Type, "mir."),
		})
	}
	return warnings, nil
}

// warn puts the warnings on the records of the events that succeeded.
func (s *Signer) warn(ctx context.Context, caller *token.Token, events []event, outcomes []registry.Outcome) {
	for _, i := range s.merged(ctx, events, outcomes) {
		events[i].warnings = append(events[i].warnings, httpapi.Warning{
			Code:   doubt.SameClaim,
			Member: "idempotencyKey",
			Message: "an equal event was signed before, but not under this idempotencyKey, and both are one claim; " +
				"that is harmless for a resend, but if they are two events, add an ID to the metadata of each",
		})
	}
	for i := range events {
		warnings := events[i].warnings
		if len(warnings) == 0 || outcomes[i].Err != nil {
			continue
		}
		record := *outcomes[i].Record // other requests may have got the same one
		record.Warnings = warnings
		outcomes[i].Record = &record
		if s.OnWarnings != nil {
			s.OnWarnings(events[i].Domain, caller, warnings)
		}
	}
}

// merged returns the events whose idempotency key led to a claim that another request had made.
//
// That is so if an earlier event of this call got the claim under another key. It is also so if the key was
// first used after the claim was stored, unless the claim was by then old enough to have outlived this very key:
// a backfill that is run again next week merges nothing.
func (s *Signer) merged(ctx context.Context, events []event, outcomes []registry.Outcome) (found []int) {
	if !slices.ContainsFunc(outcomes, func(o registry.Outcome) bool { return o.Fate != registry.Stored }) {
		return nil
	}
	var keyed []int
	var replayedKeys [][]byte
	for i := range events {
		// Events that the signer dates are never equal.
		if outcomes[i].Err == nil && events[i].idempotency != nil && events[i].timeGiven {
			keyed = append(keyed, i)
			if outcomes[i].Fate == registry.Replayed {
				replayedKeys = append(replayedKeys, events[i].idempotency.Key[:])
			}
		}
	}
	firstUses, _ := s.Ledger.FirstUses(ctx, replayedKeys) // not worth failing a retry whose claim is stored

	firstKeys := map[int64][32]byte{}
	for _, i := range keyed {
		key := events[i].idempotency.Key
		record := outcomes[i].Record
		if _, seen := firstKeys[record.Seq]; !seen {
			firstKeys[record.Seq] = key
		}
		var delay time.Duration
		cameLater := false
		switch outcomes[i].Fate {
		case registry.Known:
			delay = s.Now().Sub(record.IngestedAt)
			cameLater = true
		case registry.Replayed:
			delay = firstUses[key].Sub(record.IngestedAt)
			cameLater = delay > 0
		}
		if firstKeys[record.Seq] != key || cameLater && delay < registry.IdempotencyLifetime {
			found = append(found, i)
		}
	}
	return found
}
