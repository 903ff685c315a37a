package client

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/mir-keyd/mir-keyd/internal/protocol/tlogfmt"
)

// This file holds a registry to its log.

// openLog holds the registry's log against what is remembered of it.
func (v *visit) openLog(ctx context.Context, known map[string]Log) error {
	before, remembered := known[v.Registry]
	log, err := v.client.Log(ctx)
	missing := notServed(err)
	// A log that was seen once must still be there.
	switch {
	case missing && remembered:
		v.fault(Rollback, "", "it had a log, and now has none")
		return nil
	case missing:
		v.warn(Incomplete, "", "it has no log, so its times of arrival are only its word")
		return nil
	case err != nil:
		return err
	}

	keyChanged := remembered && log.VerifierKey != before.VerifierKey
	if keyChanged {
		flaw, err := v.checkSuccession(ctx, log, before.VerifierKey, known)
		if err != nil {
			return err
		}
		if flaw != nil {
			v.fault(KeyChanged, "", "its log key was %s, and is now %.200s; %v",
				before.VerifierKey, log.VerifierKey, flaw)
			return nil
		}
	}

	v.head, err = tlogfmt.OpenCheckpoint(log.Checkpoint, log.VerifierKey)
	if err != nil {
		v.fault(Fork, "", "%v", err)
		return nil
	}
	v.Log = &log

	for _, earlier := range known { // also the same log under another address
		tree, err := tlogfmt.OpenCheckpoint(earlier.Checkpoint, log.VerifierKey)
		if err != nil || v.Log == nil {
			continue
		}
		if tree.N > v.head.N {
			v.fault(Rollback, "", "its log had %d entries, and now has %d", tree.N, v.head.N)
			v.Log = nil
		} else {
			v.checkSameHistory(ctx, earlier.Checkpoint)
		}
	}
	if keyChanged && v.Log != nil {
		v.warn(KeyChanged, "", "its log key was %s, and is now %.200s; the new log extends the old one, "+
			"as after a restore that lost nothing", before.VerifierKey, log.VerifierKey)
	}
	return nil
}

// checkSuccession demands that a log under a new key extends every tree that is remembered
// under the old one, at any address. flaw says why it does not; after an outage, nothing is decided.
func (v *visit) checkSuccession(
	ctx context.Context, log Log, oldKey string, known map[string]Log,
) (flaw, outage error) {
	head, err := tlogfmt.OpenCheckpoint(log.Checkpoint, log.VerifierKey)
	if err != nil {
		return err, nil
	}
	flaw = errors.New("the old log was empty, so nothing shows that the new one continues it")
	for _, earlier := range known {
		tree, err := tlogfmt.OpenCheckpoint(earlier.Checkpoint, oldKey)
		if err != nil || tree.N == 0 {
			continue
		}
		if tree.N > head.N {
			return fmt.Errorf("the old log had %d entries, and the new one has %d", tree.N, head.N), nil
		}
		proof, err := v.client.consistency(ctx, tree, head)
		if isOutage(err) {
			return nil, err
		}
		flaw = checkExtends(tree, head, proof)
		if flaw != nil {
			break
		}
	}
	return flaw, nil
}

// checkSameHistory demands that a checkpoint and the head are of one history. The
// larger of the two becomes the head. If that cannot be shown, v.Log becomes nil.
func (v *visit) checkSameHistory(ctx context.Context, checkpoint string) {
	tree, _ := tlogfmt.OpenCheckpoint(checkpoint, v.Log.VerifierKey) // callers have opened it
	older, newer := tree, v.head
	if tree.N > v.head.N {
		older, newer = newer, older
		v.head = tree
		v.Log.Checkpoint = checkpoint
	}
	proof, err := v.client.consistency(ctx, older, newer)
	if isOutage(err) {
		v.giveUp(err)
	} else if err := checkExtends(older, newer, proof); err != nil {
		v.fault(Fork, "", "%v", err)
		v.Log = nil
	}
}

// checkProofs gives a holding its proof only if that covers its content and time
// of arrival, under a checkpoint of the same history as the head.
func (v *visit) checkProofs(ctx context.Context, held []*holding) {
	if v.Log == nil {
		return
	}
	proofs, err := v.client.Proofs(ctx, claimIDs(held))
	if isOutage(err) {
		v.giveUp(err)
		return
	} else if err != nil {
		v.fault(Unproven, "", "it lists claims, but gives no proofs: %v", err)
		return
	}

	consistent := map[string]bool{v.Log.Checkpoint: true}
	for i, h := range held {
		if refusal := proofs[i].Err; refusal != nil && refusal.Status == http.StatusGone {
			v.warn(Lacks, h.ClaimID, "it has just erased a claim that it listed")
			continue
		} else if refusal != nil {
			h.blame(Invented, "it lists a claim that is not in its log: %v", proofs[i].Err)
			continue
		}
		proof := &proofs[i].Value
		switch err := proof.Check(v.Log.VerifierKey, h.claim, h.IngestedAt); {
		case errors.Is(err, errOtherTime):
			h.blame(TimeChanged, "%v", err)
		case errors.Is(err, errOtherContent):
			h.blame(Altered, "%v", err)
		case err != nil:
			h.blame(Unproven, "%v", err)
		default:
			if !consistent[proof.Checkpoint] {
				consistent[proof.Checkpoint] = true
				v.checkSameHistory(ctx, proof.Checkpoint)
				if v.Log == nil {
					return
				}
			}
			h.proof = proof
		}
	}
}
