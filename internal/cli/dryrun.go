package cli

import (
	"context"
	"hash/maphash"
	"net/http"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/text/doubt"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
	"github.com/mir-keyd/mir-keyd/signer"
)

// maxRemembered bounds a dry run's memory.
const maxRemembered = 1_000_000

// dryRun answers as the signer and an empty ledger would, and signs nothing. It remembers events and idempotency
// keys by their hashes.
type dryRun struct {
	signer *signer.Signer
	seed   maphash.Seed
	// eventByKey has the event that first used each key.
	eventByKey map[uint64]uint64
	// dated has the events with a timestamp, which give the same claim each time.
	dated map[uint64]struct{}
	// full is set once an event could not be remembered.
	full bool
}

func newDryRun(s *signer.Signer) *dryRun {
	return &dryRun{signer: s, seed: maphash.MakeSeed(), eventByKey: map[uint64]uint64{}, dated: map[uint64]struct{}{}}
}

func (d *dryRun) answer(ctx context.Context, requests []signer.Request) []answer {
	answers := make([]answer, len(requests))
	for i, request := range requests {
		answers[i] = d.check(ctx, request)
	}
	return answers
}

func (d *dryRun) check(ctx context.Context, r signer.Request) answer {
	warnings, err := d.signer.Check(ctx, nil, r)
	if err != nil {
		return answer{err: err}
	}
	event, err := d.identify(ctx, r)
	if err != nil {
		return answer{err: err}
	}

	hasKey := r.IdempotencyKey != ""
	key := maphash.String(d.seed, r.IdempotencyKey)
	first, keyUsed := d.eventByKey[key]
	_, repeated := d.dated[event]
	switch {
	case keyUsed && first != event:
		return answer{err: httpapi.Errorf(http.StatusConflict, "IDEMPOTENCY_CONFLICT",
			"this idempotency key was used with another event on an earlier line; give each event its own key, "+
				"or repeat the first event unchanged, timestamp included")}
	case hasKey && !keyUsed && repeated:
		warnings = append(warnings, httpapi.Warning{
			Code:   doubt.SameClaim,
			Member: "idempotencyKey",
			Message: "an equal event stands on an earlier line, but not under this idempotencyKey, and both are one " +
				"claim; if they are two events, add an ID to the metadata of each",
		})
	}

	d.full = max(len(d.eventByKey), len(d.dated)) >= maxRemembered
	if hasKey && !d.full {
		d.eventByKey[key] = event
	}
	if r.Timestamp != "" && !d.full {
		d.dated[event] = struct{}{}
	}
	return answer{known: keyUsed || repeated, warnings: warnings}
}

// identify gives every spelling of one event the same hash. The request has been checked, so each part of it
// either parses or is absent.
func (d *dryRun) identify(ctx context.Context, r signer.Request) (uint64, error) {
	subject, _ := typed.Hash(r.Subject)
	if subject == "" {
		var err error
		subject, err = d.signer.Subject(ctx, nil, r)
		if err != nil {
			return 0, err
		}
	}
	domain, _ := typed.Domain(r.Domain)
	if domain == "" {
		domain = d.signer.Config.Domains[0].Name
	}
	claimType, _ := typed.Type(r.Type)
	instant, _ := typed.Timestamp(r.Timestamp)
	var metadata []byte
	if r.Metadata != nil {
		metadata, _ = claim.SignableMetadata(r.Metadata)
	}
	parts := [...]string{domain, claimType, subject, instant.Format(time.RFC3339Nano), string(metadata)}
	return maphash.Comparable(d.seed, parts), nil
}
