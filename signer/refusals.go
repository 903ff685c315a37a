package signer

import (
	"context"

	"github.com/mir-keyd/mir-keyd/internal/aside"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/registry"
)

// Refusal is a claim that a registry did not take, with the registry's Code and Message.
// Its RetryAt is nil if it is refused for good.
type Refusal aside.Refusal

func (f *Forwarder) setAside() aside.List[int64] { return aside.OfForward(f.Settings.URL) }

// recordsOf returns the records of entries, in their order.
func (f *Forwarder) recordsOf(ctx context.Context, entries []aside.Entry[int64]) ([]registry.Record, error) {
	seqs := make([]int64, len(entries))
	places := make(map[int64]int, len(entries))
	for i, entry := range entries {
		seqs[i] = entry.Key
		places[entry.Key] = i
	}
	found, err := f.Ledger.At(ctx, seqs)
	records := make([]registry.Record, len(entries))
	for _, record := range found {
		records[places[record.Seq]] = record
	}
	return records, err
}

// Refusals returns up to limit claims that are set aside, those refused for good first.
func (f *Forwarder) Refusals(ctx context.Context, limit int) ([]Refusal, error) {
	entries, err := f.setAside().Entries(ctx, f.DB, limit)
	if err != nil {
		return nil, err
	}
	records, err := f.recordsOf(ctx, entries)
	refusals := make([]Refusal, len(entries))
	for i, entry := range entries {
		refusals[i] = Refusal(entry.Refusal)
		refusals[i].ClaimID = records[i].ID()
	}
	return refusals, err
}

// Retry has a claim that is set aside sent again, or all if seq is 0. It returns how many.
func (f *Forwarder) Retry(ctx context.Context, seq int64) (changed int64, err error) {
	err = f.DB.Write(ctx, func(tx *database.Tx) (err error) {
		changed, err = f.setAside().Retry(ctx, tx, seq, f.Now())
		return err
	})
	return changed, err
}

// Drop gives up on a claim that is refused for good, or on all if seq is 0. It returns how many.
func (f *Forwarder) Drop(ctx context.Context, seq int64) (changed int64, err error) {
	err = f.DB.Write(ctx, func(tx *database.Tx) (err error) {
		changed, err = f.setAside().Drop(ctx, tx, seq)
		return err
	})
	return changed, err
}
