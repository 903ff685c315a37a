package registry

import (
	"context"
	"fmt"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
)

// part is some of a stretch, ready to be stored.
type part struct {
	claims []claimRow
	keys   []copiedKey
	// size is how many bytes the claims have.
	size int
}

// Limits of a part, and of how many wait to be stored.
const (
	maxPartItems = 512
	maxPartSize  = 1 << 20
	partsAhead   = 4
)

func parseStretch(ctx context.Context, stretch *stretchReader, parts chan<- part) error {
	for ended := false; !ended; {
		if err := ctx.Err(); err != nil {
			return err
		}
		var p part
		for !ended && len(p.claims)+len(p.keys) < maxPartItems && p.size < maxPartSize {
			ended = p.readItem(stretch)
			if stretch.err != nil {
				return stretch.err
			}
		}
		select {
		case parts <- p:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// readItem leaves any error in stretch.
func (p *part) readItem(stretch *stretchReader) (ended bool) {
	switch stretch.byte() {
	case claimItem:
		copied := stretch.claim()
		parsed, err := copied.parse()
		stretch.fail(err)
		p.claims = append(p.claims, parsed)
		p.size += len(copied.text)
	case keyItem:
		p.keys = append(p.keys, stretch.key())
	case endItem:
		stretch.end()
		return true
	default:
		stretch.fail(errNewerCopy)
	}
	return false
}

func (c *copiedClaim) parse() (claimRow, error) {
	ingested := time.UnixMicro(c.ingested).UTC()
	if c.text == nil {
		erased := &Record{SigHash: c.sigHash, IngestedAt: ingested, Asker: c.asker, contentHash: c.contentHash}
		return claimRow{record: erased, leaf: erased.leafHash(c.contentHash)}, nil
	}
	parsed, err := claim.Parse(c.text)
	if err != nil { // which may quote the claim
		return claimRow{}, fmt.Errorf("%w: claim %d is malformed", errDamagedCopy, c.seq)
	}
	record := newRecord(parsed, c.text, ingested)
	record.Asker = c.asker
	return newClaimRow(parsed, record, retractedBy(parsed)), nil
}
