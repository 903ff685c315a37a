package registry

import (
	"context"
	"database/sql"
	"hash/maphash"
	"maps"
	"slices"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/protocol/retraction"
	"github.com/mir-keyd/mir-keyd/internal/runs"
)

// A summary counts from the subject's index, and reads only the claims that may be copies or be retracted.

// census is the newest claims of a subject.
type census struct {
	list    *runs.List
	claims  []runs.Entry
	streams map[int64]streamName
}

func (m subjectMatches) takeCensus(ctx context.Context, limit int) (c census, err error) {
	c.list = m.list
	c.claims, err = m.list.First(ctx, m.part, limit)
	if err != nil {
		return c, err
	}

	c.streams = map[int64]streamName{}
	for _, one := range c.claims {
		c.streams[one.Group] = streamName{}
	}
	err = database.EachIn(ctx, m.ledger.db, func(rows *sql.Rows) error {
		var id int64
		var name streamName
		err := rows.Scan(&id, &name.domain, &name.claimType)
		c.streams[id] = name
		return err
	}, "SELECT id, domain, "+wholeType+" FROM streams WHERE id IN", slices.Collect(maps.Keys(c.streams)))
	return c, err
}

// doubtful returns the claims that share their instant with another, or that a retraction names.
func (c census) doubtful(ctx context.Context, l *Ledger) ([]int64, error) {
	named, all, err := c.named(ctx, l)
	if err != nil {
		return nil, err
	}
	var seqs []int64
	for start, end := 0, 0; start < len(c.claims); start = end { // they are in order of time
		for end < len(c.claims) && c.claims[end].Time == c.claims[start].Time {
			end++
		}
		for _, one := range c.claims[start:end] {
			if all || named[one.Row] || end-start > 1 {
				seqs = append(seqs, one.Row)
			}
		}
	}
	return seqs, nil
}

// named returns the claims that retractions name. With more retractions than claims, all stands in for them.
func (c census) named(ctx context.Context, l *Ledger) (named map[int64]bool, all bool, err error) {
	domains := map[string]bool{}
	for _, name := range c.streams {
		domains[name.domain] = true
	}
	part := upTo(allShown)
	part.Groups = map[int64]bool{}
	err = database.EachIn(ctx, l.db, func(rows *sql.Rows) error {
		var id int64
		err := rows.Scan(&id)
		part.Groups[id] = true
		return err
	}, "SELECT id FROM streams WHERE "+isRetractionStream+" AND domain IN", slices.Collect(maps.Keys(domains)))
	if err != nil || len(part.Groups) == 0 {
		return nil, false, err
	}
	retractions, err := c.list.First(ctx, part, len(c.claims))
	if err != nil || len(retractions) == len(c.claims) {
		return nil, true, err
	}

	var keys []uint64
	err = eachParsed(ctx, l.db, rowsOfEntries(retractions), func(_ *Record, parsed *claim.Claim) error {
		notice, _ := retraction.Read(parsed) // one that is malformed names no claim
		keys = append(keys, keyOf(notice.SigHash[:]))
		return nil
	})
	if err != nil {
		return nil, false, err
	}
	targets, err := l.findIDs(ctx, keys)
	named = map[int64]bool{}
	for _, e := range targets {
		named[e.Row] = true
	}
	return named, false, err
}

// families tells the doubtful claims apart by a hash of their meaning.
type families struct {
	bySeq     map[int64]uint64
	retracted map[uint64]bool
}

func (l *Ledger) familiesIn(ctx context.Context, c census) (families, error) {
	f := families{bySeq: map[int64]uint64{}, retracted: map[uint64]bool{}}
	last, err := l.lastShown(ctx)
	if err != nil {
		return f, err
	}
	doubtful, err := c.doubtful(ctx, l)
	if err != nil {
		return f, err
	}

	seed := maphash.MakeSeed()
	for some := range slices.Chunk(doubtful, recordsAtATime) {
		kin := newKin(last)
		err := eachParsed(ctx, l.db, some, func(record *Record, parsed *claim.Claim) error {
			kin.add(record, parsed)
			return nil
		})
		if err != nil {
			return f, err
		}
		chosen := kin.Held
		if err := kin.resolve(ctx, l); err != nil {
			return f, err
		}
		for i, held := range chosen {
			meaning := maphash.Comparable(seed, retraction.MeaningOf(held.Claim))
			f.bySeq[kin.Records[i].Seq] = meaning
			f.retracted[meaning] = f.retracted[meaning] || kin.Families[i].RetractedBy >= 0
		}
	}
	return f, nil
}
