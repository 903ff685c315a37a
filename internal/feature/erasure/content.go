package erasure

import (
	"context"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"slices"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/registry"
)

// content is a request as it is stored. The ledger keeps an erased claim's hash, so a byte or two will do for each.
type content struct {
	Claims int `json:"claims"`
	// Gaps are the varint distances from one sequence number to the next.
	Gaps []byte `json:"gaps"`
	// Newest is when the last of those claims arrived. After a restore, a later one may have its number.
	Newest time.Time `json:"newest"`

	// The rest is set for another domain's request, which has to be passed on as it was signed.
	KeyFingerprint string `json:"keyFingerprint,omitzero"`
	Sig            string `json:"sig,omitzero"`
	// Unknown are the hashes in it that Gaps does not lead to.
	Unknown []string `json:"unknown,omitempty"`
}

func contentOf(records []registry.Record) (c content) {
	c.Claims = len(records)
	var last int64
	for _, seq := range slices.Sorted(slices.Values(seqsOf(records))) {
		c.Gaps = binary.AppendUvarint(c.Gaps, uint64(seq-last))
		last = seq
	}
	for i := range records {
		if records[i].IngestedAt.After(c.Newest) {
			c.Newest = records[i].IngestedAt
		}
	}
	return c
}

func seqsOf(records []registry.Record) []int64 {
	seqs := make([]int64, len(records))
	for i := range records {
		seqs[i] = records[i].Seq
	}
	return seqs
}

var errDamaged = errors.New("a stored request for erasure is damaged")

// loadOutgoing returns a request from the outbox. One of our own has no signature yet.
func loadOutgoing(ctx context.Context, q database.Querier, ledger *registry.Ledger, id int64) (*request, error) {
	var domain string
	var stored []byte
	const query = "SELECT domain, content FROM erasure_outbox WHERE id = ?"
	if _, err := database.Row(ctx, q, query, id)(&domain, &stored); err != nil {
		return nil, err
	}
	var c content
	if err := json.Unmarshal(stored, &c); err != nil {
		return nil, errDamaged
	}
	var seqs []int64
	var last int64
	for gaps := c.Gaps; len(gaps) > 0; {
		gap, size := binary.Uvarint(gaps)
		if size <= 0 {
			return nil, errDamaged
		}
		gaps = gaps[size:]
		last += int64(gap)
		seqs = append(seqs, last)
	}
	records, err := ledger.At(ctx, seqs)
	if err != nil {
		return nil, err
	}

	r := &request{Domain: domain, KeyFingerprint: c.KeyFingerprint, SigHashes: c.Unknown, Sig: c.Sig}
	for i := range records {
		if !records[i].IngestedAt.After(c.Newest) {
			r.SigHashes = append(r.SigHashes, hex.EncodeToString(records[i].SigHash[:]))
		}
	}
	slices.Sort(r.SigHashes)
	return r, nil
}

// A claim's ID is made of the first bytes of its sigHash.
const (
	idPrefix = "claim_"
	idSize   = 16
)

func claimID(sigHash string) string { return idPrefix + sigHash[:2*idSize] }
