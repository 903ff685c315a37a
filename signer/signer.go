// Package signer turns events into stored claims, and forwards the ledger to
// other registries.
package signer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/claimtype"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/protocol/keyfetch"
	"github.com/mir-keyd/mir-keyd/internal/token"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/registry"
)

// Signer signs for the configured domains. It is safe for concurrent use.
type Signer struct {
	Config            *config.Config
	Types             claimtype.Catalog
	Keys              *keystore.Store
	Tokens            *token.Store
	Ledger            *registry.Ledger
	IdempotencySecret []byte
	Now               func() time.Time
	// OnWarnings, if set, is told of each event that is answered with warnings. The caller may be nil.
	OnWarnings func(domain string, caller *token.Token, warnings []httpapi.Warning)

	// What is cached may be stale; the ledger checks it in the commit.
	signingKeys   perDomain[*keystore.SigningKey]
	derivations   perDomain[*derivation]
	lastTimestamp atomic.Int64

	idempotencyMACs macs
}

// maxTries bounds signing again after a rotation or a clash of timestamps.
const maxTries = 8

// Sign checks, signs and stores each request, and returns once all are durable.
// A nil caller may do anything. After an error, claims may still have been stored.
func (s *Signer) Sign(ctx context.Context, caller *token.Token, requests []Request) ([]registry.Outcome, error) {
	return s.sign(ctx, caller, len(requests), func(i int) (event, error) { return s.check(ctx, caller, requests[i]) })
}

// sign signs and stores the n events that check gives.
func (s *Signer) sign(
	ctx context.Context, caller *token.Token, n int, check func(i int) (event, error),
) ([]registry.Outcome, error) {
	outcomes := make([]registry.Outcome, n)
	events := make([]event, n)
	pending := make([]int, n) // indexes into both
	for i := range pending {
		pending[i] = i
	}

	for try := 1; len(pending) > 0; try++ {
		// Each try checks anew, since a subject may have to be derived again.
		for _, i := range pending {
			events[i], outcomes[i].Err = check(i)
		}
		var err error
		pending, err = s.store(ctx, caller, events, pending, outcomes, try)
		if err == nil && try == maxTries {
			err = httpapi.ErrOverloaded
		}
		if err != nil && try == 1 {
			return nil, err
		}
		if err != nil { // some claims are stored, and the caller must learn which
			for _, i := range pending {
				outcomes[i] = registry.Outcome{Err: err}
			}
			break
		}
	}
	s.warn(ctx, caller, events, outcomes)
	return outcomes, nil
}

// store signs and stores the pending events that passed their checks, and returns those that
// need another try. With an error, it returns those that it tried to store.
func (s *Signer) store(
	ctx context.Context, caller *token.Token, events []event, pending []int, outcomes []registry.Outcome, try int,
) ([]int, error) {
	entries := make([]registry.Entry, 0, len(pending))
	signed := pending[:0] // filtered in place
	for _, i := range pending {
		var entry registry.Entry
		err := outcomes[i].Err
		if err == nil {
			entry, err = s.signEvent(ctx, caller, events[i])
		}
		outcomes[i] = registry.Outcome{Err: err}
		if err == nil {
			entries = append(entries, entry)
			signed = append(signed, i)
		}
	}
	if len(entries) == 0 {
		return nil, nil
	}

	stored, err := s.Ledger.Append(ctx, entries)
	if err != nil {
		return signed, err
	}

	// An event is signed again only if the ledger did not store it, and another key, subject or
	// timestamp would change that. A stale subject also makes a retry look like another request.
	var again []int
	for n, i := range signed {
		e := &events[i]
		outcomes[i] = stored[n]
		wasStale := errors.Is(stored[n].Err, registry.ErrKeyReplaced)
		mayBeRetry := try == 1 && isConflict(stored[n].Err) && e.derivation.mayBeStale()
		instantWasTaken := stored[n].Fate == registry.Known && entries[n].MustBeNew // by another process
		switch {
		case wasStale || mayBeRetry:
			s.forget(e.Domain, entries[n].Key)
			again = append(again, i)
		case instantWasTaken:
			again = append(again, i)
		case errors.Is(stored[n].Err, registry.ErrCallerRevoked):
			outcomes[i].Err = errUnauthorized
		case stored[n].Err == nil && e.derivation.mayBeStale() && stored[n].Fate == registry.Stored:
			e.derivation.committed.Store(true)
		}
	}
	return again, nil
}

func isConflict(err error) bool {
	return err != nil && httpapi.Public(err).Status == http.StatusConflict
}

func (s *Signer) signEvent(ctx context.Context, caller *token.Token, e event) (registry.Entry, error) {
	if err := s.checkMode(s.Config.Domain(e.Domain), e.derivation); err != nil {
		return registry.Entry{}, err
	}
	key, err := s.signingKeys.get(ctx, e.Domain, s.Keys.SigningKey)
	if errors.Is(err, keystore.ErrNotActive) {
		var ring *keystore.Ring
		ring, err = s.Keys.Load(ctx, e.Domain)
		if err == nil {
			err = s.explainNoKey(ring)
		}
	}
	if err != nil {
		return registry.Entry{}, err
	}

	if !e.timeGiven {
		e.Time = s.uniqueTime()
	}
	signed, err := claim.Sign(e.Event, key.Private)
	if err != nil {
		return registry.Entry{}, httpapi.Invalid("", "%v", err)
	}

	entry := registry.Entry{
		Claim:                signed,
		Text:                 signed.JSON(),
		Key:                  key,
		Idempotency:          e.idempotency,
		MustBeNew:            !e.timeGiven,
		Asker:                e.asker,
		UnlessRetractedAfter: e.unlessRetractedAfter,
	}
	if e.derivation.mayBeStale() {
		entry.Key = keyAndDerivation{key: key, derivation: e.derivation}
	}
	if caller != nil { // a nil pointer would make a Condition that is not nil
		entry.Caller = caller
	}
	return entry, nil
}

// uniqueTime never repeats a microsecond. Ed25519 is deterministic, so equal
// events with equal timestamps would be one claim.
func (s *Signer) uniqueTime() time.Time {
	for {
		last := s.lastTimestamp.Load()
		next := s.Now().UnixMicro()
		// After the clock is set back by more than a moment, follow it.
		if next <= last && last-next < time.Second.Microseconds() {
			next = last + 1
		}
		if s.lastTimestamp.CompareAndSwap(last, next) {
			return time.UnixMicro(next)
		}
	}
}

// Ready fails unless a configured domain has an active key that can be unsealed.
func (s *Signer) Ready(ctx context.Context, ring *keystore.Ring) error {
	if ring.Active() == nil {
		return s.explainNoKey(ring)
	}
	_, err := s.signingKeys.get(ctx, ring.Domain, s.Keys.SigningKey)
	return err
}

// explainNoKey says what to publish where.
func (s *Signer) explainNoKey(ring *keystore.Ring) error {
	d := s.Config.Domain(ring.Domain)
	key := cmp.Or(ring.Active(), ring.Standby())
	todo := fmt.Sprintf("%s must list key %s", cmp.Or(d.CheckURL, keyfetch.URL(d.Name)), key.Fingerprint)
	if d.WellKnown == config.Off {
		todo = fmt.Sprintf("every name server of %s.%s must serve the TXT value %s (key %s)",
			claim.TXTLabel, d.Name, key.Public.TXT(), key.ShortID())
	}
	return httpapi.Unavailable("KEY_NOT_PUBLISHED", 5*time.Second,
		`%s cannot sign until its key has been seen from outside: %s; "mir-keyd status" shows what is seen now`,
		d.Name, todo)
}

// SignJSON is [Signer.Sign] for requests as JSON. One that leaves out its domain
// or type takes it from defaults.
func (s *Signer) SignJSON(
	ctx context.Context, caller *token.Token, texts []jsontext.Value, defaults Request,
) ([]registry.Outcome, error) {
	outcomes := make([]registry.Outcome, len(texts))
	requests := make([]Request, 0, len(texts))
	for i, text := range texts {
		request, err := ParseRequest(text)
		if err != nil {
			outcomes[i].Err = err
			continue
		}
		request.Domain = cmp.Or(request.Domain, defaults.Domain)
		request.Type = cmp.Or(request.Type, defaults.Type)
		requests = append(requests, request)
	}

	signed, err := s.Sign(ctx, caller, requests)
	if err != nil {
		return nil, err
	}

	// signed has one outcome, in order, for each text that parsed.
	for i := range outcomes {
		if outcomes[i].Err == nil {
			outcomes[i] = signed[0]
			signed = signed[1:]
		}
	}
	return outcomes, nil
}
