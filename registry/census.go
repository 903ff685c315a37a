package registry

import (
	"context"
	"database/sql"
	"hash/maphash"
	"maps"
	"slices"
	"strconv"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/protocol/retraction"
)

// A summary counts from the subject's index, and reads only the claims that may be copies or be retracted.

// indexed is a claim as the subject's index has it.
type indexed struct{ seq, stream, timestamp int64 }

// census is the newest claims of a subject.
type census struct {
	subject string
	claims  []indexed
	streams map[int64]streamName
}

func (l *Ledger) takeCensus(ctx context.Context, q Query, limit int) (c census, err error) {
	where, args := q.subjectFilter()
	query := "SELECT seq, stream, ts FROM claims WHERE " + where +
		" ORDER BY ts DESC, seq DESC LIMIT " + strconv.Itoa(limit)
	scan := func(rows *sql.Rows, i *indexed) error { return rows.Scan(&i.seq, &i.stream, &i.timestamp) }
	c.claims, err = database.All(ctx, l.db, scan, query, args...)
	if err != nil {
		return c, err
	}

	c.subject = q.subject
	c.streams = map[int64]streamName{}
	for _, one := range c.claims {
		c.streams[one.stream] = streamName{}
	}
	err = database.EachIn(ctx, l.db, func(rows *sql.Rows) error {
		var id int64
		var name streamName
		err := rows.Scan(&id, &name.domain, &name.claimType)
		c.streams[id] = name
		return err
	}, "SELECT id, domain, "+wholeType+" FROM streams WHERE id IN", slices.Collect(maps.Keys(c.streams)))
	return c, err
}

// doubtful returns the claims that share their stream and instant with another, or that a retraction names.
func (c census) doubtful(ctx context.Context, q database.Querier) ([]int64, error) {
	named, all, err := c.named(ctx, q)
	if err != nil {
		return nil, err
	}
	atOnce := make(map[indexed]int, len(c.claims))
	for _, one := range c.claims {
		atOnce[indexed{stream: one.stream, timestamp: one.timestamp}]++
	}
	var seqs []int64
	for _, one := range c.claims {
		if all || named[one.seq] || atOnce[indexed{stream: one.stream, timestamp: one.timestamp}] > 1 {
			seqs = append(seqs, one.seq)
		}
	}
	return seqs, nil
}

// named returns the claims that retractions name. With more retractions than claims, all stands in for them.
func (c census) named(ctx context.Context, q database.Querier) (named map[int64]bool, all bool, err error) {
	domains := map[string]bool{}
	for _, name := range c.streams {
		domains[name.domain] = true
	}
	var ids [][]byte
	for domain := range domains {
		some, err := retractedIDs(ctx, q, domain, c.subject, len(c.claims))
		ids = append(ids, some...)
		if err != nil || len(ids) >= len(c.claims) {
			return nil, true, err
		}
	}

	named = map[int64]bool{}
	err = database.EachIn(ctx, q, func(rows *sql.Rows) error {
		var seq int64
		err := rows.Scan(&seq)
		named[seq] = true
		return err
	}, "SELECT seq FROM claims WHERE id IN", ids)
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
	doubtful, err := c.doubtful(ctx, l.db)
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
		if err := kin.resolve(ctx, l.db); err != nil {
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
