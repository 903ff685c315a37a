package signer

import (
	"context"
	"math/bits"
	"slices"

	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/registry"
)

// suspect tells a claim on which a registry fails from an outage. Both answer 500 or 503.
//
// A claim is blamed only if it fails, the registry then takes another new claim, and it
// fails again. The other is its witness, sent ahead of its turn. A claim that the
// registry has already would prove nothing: it can answer that with a full disk.
type suspect struct {
	// seq is the claim that last failed by itself.
	seq int64
	// fault is how it failed.
	fault *client.Error
	// witnesses counts those that were called for it.
	witnesses int
	// witnessNext is set when it has just failed; convicted, when its next failure is its own fault.
	witnessNext, convicted bool
	// failedUpTo is where the failed batches ended; outdoneUpTo, those that failed before a claim was taken.
	failedUpTo, outdoneUpTo int64
}

func (s *suspect) needsWitness(seq int64) bool { return s.seq == seq && s.witnessNext }

func (s *suspect) failedAmong(last int64) { s.failedUpTo = max(s.failedUpTo, last) }

func (s *suspect) othersPassed() { s.outdoneUpTo = s.failedUpTo }

// failedAlone notes a failure, and reports whether the claim is to blame for it.
func (s *suspect) failedAlone(seq int64, fault *client.Error) bool {
	s.fault = fault
	if s.seq != seq {
		s.seq = seq
		s.witnesses = 0
		s.convicted = false
	}
	s.witnessNext = !s.convicted
	return s.convicted
}

// callWitness sends one later claim, and reports whether there was one. The cursor will send it again.
func (f *Forwarder) callWitness(ctx context.Context, to *remote) (called bool, err error) {
	s := &to.suspect
	witness, err := f.chooseWitness(ctx, s)
	if err != nil {
		return false, err
	}
	if len(witness) == 0 { // for the last claim, those that shared its batch must do
		s.convicted = s.seq <= s.outdoneUpTo
		return false, nil
	}

	batch := to.send(ctx, witness, 1, f.wants, false)
	if !isRateLimit(batch.err) {
		s.witnesses++
		s.witnessNext = false
		s.convicted = batch.took
	}
	if batch.err == nil && !batch.took { // a refusal proves nothing, so the failure stands
		return true, s.fault
	}
	return true, batch.err
}

// chooseWitness returns one claim, or none. Faulty claims come in runs, so it takes
// the newest first, and then ever further ones from the suspect.
func (f *Forwarder) chooseWitness(ctx context.Context, s *suspect) ([]registry.Record, error) {
	size, err := f.Ledger.Size(ctx)
	if err != nil || size <= s.seq {
		return nil, err
	}
	from := size
	if turn := s.witnesses % (bits.Len64(uint64(size-s.seq)) + 1); turn > 0 {
		from = s.seq + 1<<(turn-1)
	}

	// Where only some domains are sent, the next such claim may be far off, or lie before from.
	for _, after := range []int64{from - 1, s.seq} {
		for after < size {
			later, err := f.Ledger.After(ctx, after, maxBatch)
			if err != nil {
				return nil, err
			}
			if i := slices.IndexFunc(later, func(r registry.Record) bool { return f.wants(&r) }); i >= 0 {
				return later[i : i+1], nil
			}
			after += maxBatch
		}
	}
	return nil, nil
}
