package registry

import (
	"bytes"
	"context"
	"math"
	"slices"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/runs"
)

// A subject's index has each claim's time and stream, so only a filter by key has to read the claims themselves.

func subjectKey(subject string) uint64 { return uint64(shortKey(subject)) }

func (l *Ledger) listsOf(ctx context.Context, keys []uint64) (lists map[uint64]*runs.List, err error) {
	err = l.indexed(ctx, func() (err error) {
		lists, err = l.index.subjects.Lists(ctx, l.db, keys)
		return err
	})
	return lists, err
}

func (l *Ledger) listOf(ctx context.Context, subject string) (*runs.List, error) {
	key := subjectKey(subject)
	lists, err := l.listsOf(ctx, []uint64{key})
	return lists[key], err
}

// upTo is all of a list, as far as a sequence number.
func upTo(last int64) runs.Range {
	return runs.Range{LastRow: last, Earliest: math.MinInt64, Latest: math.MaxInt64}
}

// streamsWhere returns the numbers of the streams that meet a condition.
func streamsWhere(ctx context.Context, q database.Querier, condition string, args ...any) (map[int64]bool, error) {
	ids, err := database.All(ctx, q, database.Column[int64], "SELECT id FROM streams WHERE "+condition, args...)
	streams := make(map[int64]bool, len(ids))
	for _, id := range ids {
		streams[id] = true
	}
	return streams, err
}

// subjectMatches is a query for a subject.
type subjectMatches struct {
	ledger *Ledger
	query  Query
	list   *runs.List
	// part is that of the list which matches, but for the key and the cursor.
	part runs.Range
}

func (l *Ledger) matchSubject(ctx context.Context, q Query) (m subjectMatches, err error) {
	m.ledger = l
	m.query = q
	m.part = runs.Range{
		FirstRow:   q.first,
		LastRow:    q.last,
		Earliest:   min(q.after, math.MaxInt64-1) + 1,
		Latest:     max(q.before, math.MinInt64+1) - 1,
		ByTime:     !q.byArrival(),
		Descending: q.order == newestFirst || q.order == latestArrival,
	}
	if condition, args := q.streams(); condition != "" {
		m.part.Groups, err = streamsWhere(ctx, l.db, condition, args...)
		if err != nil {
			return m, err
		}
	}
	m.list, err = l.listOf(ctx, q.subject)
	return m, err
}

// each passes on the entries that follow a position, some at a time, while more are wanted.
func (m subjectMatches) each(
	ctx context.Context, from *position, atATime int, found func([]runs.Entry) (more bool, err error),
) error {
	part := m.part
	if from != nil {
		part.After = &runs.Entry{Row: from.seq, Time: from.timestamp}
	}
	for {
		entries, err := m.list.First(ctx, part, atATime)
		if err != nil || len(entries) == 0 {
			return err
		}
		more, err := found(entries)
		if err != nil || !more || len(entries) < atATime {
			return err
		}
		part.After = &entries[len(entries)-1]
	}
}

// underKey leaves the sequence numbers, in no order, whose claims have the query's key, if it names one.
func (m subjectMatches) underKey(ctx context.Context, seqs []int64) (kept []int64, err error) {
	if m.query.key == "" {
		return seqs, nil
	}
	wanted := shortKey(m.query.key)
	err = eachPair(ctx, m.ledger.db, "SELECT seq, signer_key FROM claims WHERE seq IN", seqs, func(seq, key int64) {
		if key == wanted {
			kept = append(kept, seq)
		}
	})
	return kept, err
}

func (m subjectMatches) first(ctx context.Context, limit int) (records []Record, err error) {
	err = m.each(ctx, m.query.from, limit, func(entries []runs.Entry) (bool, error) {
		order := rowsOfEntries(entries)
		seqs, err := m.underKey(ctx, order)
		if err != nil {
			return false, err
		}
		some, err := recordsAt(ctx, m.ledger.db, seqs)
		some = slices.DeleteFunc(some, func(r Record) bool { return !r.isAbout(m.query.subject) })
		sortAs(some, order)
		records = append(records, some...)
		return len(records) < limit, err
	})
	return records[:min(len(records), limit)], err
}

// count is exact but for subjects that share 64 bits of a hash.
func (m subjectMatches) count(ctx context.Context, limit int) (total int, err error) {
	err = m.each(ctx, nil, limit, func(entries []runs.Entry) (bool, error) {
		seqs, err := m.underKey(ctx, rowsOfEntries(entries))
		total += len(seqs)
		return total < limit, err
	})
	return min(total, limit), err
}

// isAbout is false for a claim that has been erased since the index was read. It seldom needs to parse.
func (r *Record) isAbout(subject string) bool {
	if bytes.Contains(r.Claim, []byte(subject)) {
		return true
	}
	parsed, err := r.parse()
	return err == nil && parsed.Subject() == subject
}

// sortAs puts records in the order of some sequence numbers.
func sortAs(records []Record, seqs []int64) {
	places := make(map[int64]int, len(seqs))
	for place, seq := range seqs {
		places[seq] = place
	}
	slices.SortFunc(records, func(a, b Record) int { return places[a.Seq] - places[b.Seq] })
}
