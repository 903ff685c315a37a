package runs

import (
	"cmp"
	"context"
	"slices"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// List is the entries of one key.
type List struct {
	index *Index
	q     database.Querier
	// During a merge, an entry may be among both of these.
	entries []Entry
	chunks  []chunk
}

// Lists returns a list for each key.
func (x *Index) Lists(ctx context.Context, q database.Querier, keys []uint64) (map[uint64]*List, error) {
	entries, _, err := x.Find(ctx, q, keys)
	if err != nil {
		return nil, err
	}
	chunks, err := readChunks(ctx, q, keys) // second, as entries move from pages to chunks
	if err != nil {
		return nil, err
	}

	lists := make(map[uint64]*List, len(keys))
	for _, key := range keys {
		lists[key] = &List{index: x, q: q}
	}
	for _, e := range entries {
		lists[e.Key].entries = append(lists[e.Key].entries, e)
	}
	for _, c := range chunks {
		lists[c.key].chunks = append(lists[c.key].chunks, c)
	}
	return lists, nil
}

// Range is a part of a list, and its order. All its bounds are inclusive.
type Range struct {
	FirstRow, LastRow, Earliest, Latest int64
	// Groups is nil for any.
	Groups map[int64]bool
	// ByTime sorts by time and then by row, and not by row alone.
	ByTime, Descending bool
	// After, if set, leaves out all up to this entry in that order.
	After *Entry
}

func (r *Range) compare(a, b Entry) int {
	order := cmp.Compare(a.Row, b.Row)
	if r.ByTime && a.Time != b.Time {
		order = cmp.Compare(a.Time, b.Time)
	}
	if r.Descending {
		return -order
	}
	return order
}

func (r *Range) has(e Entry) bool {
	return r.FirstRow <= e.Row && e.Row <= r.LastRow &&
		r.Earliest <= e.Time && e.Time <= r.Latest &&
		(r.After == nil || r.compare(e, *r.After) > 0) &&
		(r.Groups == nil || r.Groups[e.Group])
}

// ends returns bounds on the first and the last of a chunk's entries.
func (r *Range) ends(c chunk) (first, last Entry) {
	low := Entry{Row: c.first, Time: c.earliest}
	high := Entry{Row: c.last, Time: c.latest}
	if r.Descending {
		return high, low
	}
	return low, high
}

func (r *Range) misses(c chunk) bool {
	_, last := r.ends(c)
	return c.last < r.FirstRow || c.first > r.LastRow ||
		c.latest < r.Earliest || c.earliest > r.Latest ||
		r.After != nil && r.compare(last, *r.After) <= 0
}

// First returns up to n entries of a range, in its order.
func (l *List) First(ctx context.Context, r Range, n int) ([]Entry, error) {
	var best []Entry
	// Once there are n, only what comes before the last of them is of use.
	var worst *Entry
	offer := func(e Entry) {
		if r.has(e) && (worst == nil || r.compare(e, *worst) < 0) {
			best = append(best, e)
		}
	}
	trim := func() {
		slices.SortFunc(best, r.compare)
		best = slices.CompactFunc(best, func(a, b Entry) bool { return a.Row == b.Row })
		if len(best) >= n {
			best = best[:n]
			worst = new(best[n-1])
		}
	}
	for _, e := range l.entries {
		offer(e)
	}
	trim()

	chunks := slices.DeleteFunc(slices.Clone(l.chunks), r.misses)
	start := func(c chunk) Entry {
		first, _ := r.ends(c)
		return first
	}
	slices.SortFunc(chunks, func(a, b chunk) int { return r.compare(start(a), start(b)) })
	for _, c := range chunks {
		if worst != nil && r.compare(start(c), *worst) > 0 {
			break
		}
		err := l.index.load(ctx, l.q, c, func(entries []byte) {
			for ; len(entries) > 0; entries = entries[listSize:] {
				offer(l.index.entryAt(entries))
			}
		})
		if err != nil {
			return nil, err
		}
		if len(best) >= n {
			trim()
		}
	}
	trim()
	return best, nil
}
