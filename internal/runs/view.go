package runs

import (
	"context"
	"math/rand/v2"
	"slices"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// view is the index at one moment. It never changes, and stays right until a page of it is gone.
type view struct {
	version version
	// runs are the live ones, and indexed is the last row in them.
	runs    []run
	indexed int64
	// tail is the rows after that.
	tail []Entry
	// behind is set if there are more.
	behind bool
}

// version changes when the live runs do, or an entry is removed. Both are random, as a failover could repeat a count.
type version struct{ runs, removals int64 }

func (v *view) last() int64 {
	if len(v.tail) == 0 {
		return v.indexed
	}
	return v.tail[len(v.tail)-1].Row
}

func (x *Index) cached() *view {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.view
}

// refresh returns a view of all that has committed. A write transaction must call it before it changes the
// table or the index, since the view is shared.
func (x *Index) refresh(ctx context.Context, q database.Querier) (*view, error) {
	old := x.cached()
	next := new(view)
	const query = "SELECT runs, removals FROM index_versions WHERE name = ?"
	_, err := database.Row(ctx, q, query, x.source.Name)(&next.version.runs, &next.version.removals)
	if err != nil {
		return nil, err
	}
	if old != nil && old.version.runs == next.version.runs {
		next.runs = old.runs
	} else {
		next.runs, err = x.readRuns(ctx, q)
		if err != nil {
			return nil, err
		}
		next.runs = slices.DeleteFunc(next.runs, func(r run) bool { return r.state != live })
		x.filters.keepOnly(next.runs)
	}
	if n := len(next.runs); n > 0 {
		next.indexed = next.runs[n-1].last
	}

	if old != nil && old.version.removals == next.version.removals && old.indexed <= next.indexed {
		next.tail = after(old.tail, next.indexed)
	}
	more, err := x.readMore(ctx, q, next)
	if err != nil {
		return nil, err
	}

	x.mu.Lock()
	defer x.mu.Unlock()
	if x.view != old { // whose spare capacity another view may have taken
		next.tail = slices.Clip(next.tail)
	}
	next.tail = append(next.tail, more...)
	if x.view == old {
		x.view = next
	}
	return next, nil
}

// readMore returns the rows that follow a view's tail. It empties a tail whose last row is no longer as it was,
// as after a failover.
func (x *Index) readMore(ctx context.Context, q database.Querier, v *view) ([]Entry, error) {
	limit := maxTails * x.sizes.Tail
	if n := len(v.tail); n > 0 {
		room := max(1, limit-n)
		more, err := x.source.Read(ctx, q, v.last(), 1+room)
		if err != nil {
			return nil, err
		}
		if len(more) > 0 && more[0] == v.tail[n-1] {
			v.behind = len(more) > room
			return more[1:], nil
		}
		v.tail = nil
	}
	more, err := x.source.Read(ctx, q, v.indexed+1, limit)
	v.behind = len(more) == limit
	return more, err
}

// after returns the entries that follow a row.
func after(entries []Entry, row int64) []Entry {
	n, _ := slices.BinarySearchFunc(entries, row+1, func(e Entry, row int64) int { return int(e.Row - row) })
	return entries[n:]
}

// Appended takes the entries of rows that have just committed, and so saves reading them back.
func (x *Index) Appended(entries []Entry) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if len(entries) == 0 {
		return
	}
	if x.endsWithOwn(entries[0].Row - 1) {
		next := *x.view
		next.tail = append(next.tail, entries...)
		x.view = &next
	}
	x.appended = entries[len(entries)-1]
}

// endsWithOwn reports whether the view ends at a row that this process stored. Only then is it trusted without a
// query: the writer notices if a failover takes its own rows, but another's may have been replaced by as many.
// The caller holds mu.
func (x *Index) endsWithOwn(row int64) bool {
	v := x.view
	return v != nil && !v.behind && len(v.tail) > 0 && v.tail[len(v.tail)-1] == x.appended && x.appended.Row == row
}

// ownView returns the view if [Index.endsWithOwn], and otherwise nil.
func (x *Index) ownView(last int64) *view {
	x.mu.Lock()
	defer x.mu.Unlock()
	if !x.endsWithOwn(last) {
		return nil
	}
	return x.view
}

// Forget drops all that is in memory. It is for a writer that finds its own rows gone.
func (x *Index) Forget() {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.view = nil
}

// announce has every process read the runs again. After a removal, they read the tail again too.
func (x *Index) announce(ctx context.Context, tx *database.Tx, removal bool) error {
	const upsert = `INSERT INTO index_versions (name, runs, removals) VALUES (?, ?, ?)
		ON CONFLICT (name) DO UPDATE SET `
	token := 1 + rand.Int64N(1<<62)
	if removal {
		return tx.Exec(ctx, upsert+"removals = excluded.removals", x.source.Name, 0, token)
	}
	return tx.Exec(ctx, upsert+"runs = excluded.runs", x.source.Name, token, 0)
}
