package registry

import (
	"context"
	"strings"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/protocol/retraction"
)

// A copy has the stream, timestamp and subject of its original, so it needs no index of its own. Mostly the index by
// time shows that a claim has no neighbour, or few. Only at a crowded instant is the subject's index read.
const (
	neighbours = `FROM claims AS other WHERE other.stream = one.stream AND other.ts = one.ts`
	// Stream 0 is that of erased claims.
	countNeighbours = `SELECT seq, (SELECT COUNT(*) FROM (SELECT 1 ` + neighbours + ` LIMIT 9) AS some_of)
		FROM claims AS one WHERE +stream <> 0 AND seq IN`
	crowd = 9

	selectNeighbours = `SELECT one.seq, other.seq FROM claims AS one JOIN claims AS other
		ON other.stream = one.stream AND other.ts = one.ts AND other.subject_key = one.subject_key
		WHERE other.seq <> one.seq AND +one.stream <> 0 AND one.seq IN`
)

// addCopies adds the claims that mean the same as one so far.
func (k *Kin) addCopies(ctx context.Context, l *Ledger) error {
	type moment struct {
		stream    streamName
		subject   string
		timestamp int64
	}
	moments := make(map[moment]bool, len(k.Held))
	indexes := make(map[int64]int, len(k.Held))
	var seqs []int64 // one for each moment
	for i, held := range k.Held {
		m := moment{
			stream:    streamName{domain: k.Records[i].Domain, claimType: strings.ToLower(held.Claim.Type())},
			subject:   held.Claim.Subject(),
			timestamp: k.Records[i].timestamp,
		}
		if !moments[m] {
			moments[m] = true
			seqs = append(seqs, k.Records[i].Seq)
			indexes[k.Records[i].Seq] = i
		}
	}

	var few []int64
	var crowded []int
	err := eachPair(ctx, l.db, countNeighbours, seqs, func(seq, count int64) {
		if count == crowd {
			crowded = append(crowded, indexes[seq])
		} else if count > 1 {
			few = append(few, seq)
		}
	})
	if err != nil {
		return err
	}
	found, err := k.atSameMoment(ctx, l, crowded)
	if err != nil {
		return err
	}
	err = eachPair(ctx, l.db, selectNeighbours, few, func(_, seq int64) { found = append(found, seq) })
	if err != nil || len(found) == 0 {
		return err
	}

	meanings := make(map[retraction.Meaning]bool, len(k.Held))
	for _, held := range k.Held {
		meanings[retraction.MeaningOf(held.Claim)] = true
	}
	return k.addSome(ctx, l.db, found, func(c *claim.Claim) bool { return meanings[retraction.MeaningOf(c)] })
}

// atSameMoment returns the claims with the subject and timestamp of those at some indexes.
func (k *Kin) atSameMoment(ctx context.Context, l *Ledger, indexes []int) (seqs []int64, err error) {
	if len(indexes) == 0 {
		return nil, nil
	}
	keys := make([]uint64, len(indexes))
	for n, i := range indexes {
		keys[n] = subjectKey(k.Held[i].Claim.Subject())
	}
	lists, err := l.listsOf(ctx, keys)
	if err != nil {
		return nil, err
	}
	for n := 0; n < len(indexes) && len(seqs) < maxKin; n++ {
		instant := upTo(k.last)
		instant.Earliest = k.Records[indexes[n]].timestamp
		instant.Latest = instant.Earliest
		entries, err := lists[keys[n]].First(ctx, instant, maxKin)
		if err != nil {
			return nil, err
		}
		seqs = append(seqs, rowsOfEntries(entries)...)
	}
	return seqs, nil
}
