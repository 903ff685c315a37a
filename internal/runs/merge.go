package runs

import (
	"context"
	"math"
	"slices"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// Advance does the work that is due as the table grows from one last row to another. It must come before
// those rows are stored. Different offsets keep two indexes of one table from working in the same transaction.
//
// The work is a few milliseconds for each thousand rows, so it holds up no writer for longer than a commit does.
func (x *Index) Advance(ctx context.Context, tx *database.Tx, from, to int64, offset float64) error {
	interval := int64(x.sizes.Tail / stepsPerTail)
	shift := int64(offset * float64(interval))
	steps := (to+shift)/interval - (from+shift)/interval
	if steps == 0 {
		return nil
	}
	_, _, err := x.work(ctx, tx, steps)
	return err
}

// CatchUp does some of the work that is left after a migration or a restore. It returns the last row that
// is in a run, and whether there is more to do.
func (x *Index) CatchUp(ctx context.Context) (indexed int64, more bool, err error) {
	err = x.db.Write(ctx, func(tx *database.Tx) (err error) {
		indexed, more, err = x.work(ctx, tx, 2*maxTails)
		return err
	})
	return indexed, more, err
}

// IsBehind reports whether a table with these rows needs [Index.CatchUp]. It is one small query.
func (x *Index) IsBehind(ctx context.Context, first, last int64) (bool, error) {
	const query = "SELECT COALESCE(MAX(last_row), 0) FROM index_runs WHERE name = ? AND state = 'live'"
	indexed, err := database.Value[int64](ctx, x.db, query, x.source.Name)
	return last-max(indexed, first-1) >= int64(2*x.sizes.Tail), err
}

// worker changes the runs in one transaction.
type worker struct {
	*Index
	tx   *database.Tx
	runs []run
	tail []Entry
}

func (x *Index) work(ctx context.Context, tx *database.Tx, steps int64) (indexed int64, more bool, err error) {
	v, err := x.refresh(ctx, tx)
	if err != nil {
		return 0, false, err
	}
	w := &worker{Index: x, tx: tx, tail: v.tail}
	w.runs, err = x.readRuns(ctx, tx)
	more = true
	for ; steps > 0 && more && err == nil; steps-- {
		more, err = w.step(ctx, v.behind)
	}
	return v.last() - int64(len(w.tail)), more || v.behind, err
}

// step reports whether there was anything to do.
//
// A full tail comes first, so that it stays small. While catching up, merges do, or runs would pile up.
func (w *worker) step(ctx context.Context, catchingUp bool) (bool, error) {
	swept, err := w.sweep(ctx)
	if err != nil {
		return false, err
	}
	level, mergeIsDue := w.nextMerge()
	switch {
	case len(w.tail) >= w.sizes.Tail && (!catchingUp || !mergeIsDue):
		return true, w.flush(ctx)
	case mergeIsDue:
		return true, w.merge(ctx, level)
	}
	return swept, nil
}

// pagesPerStep grows with the number of levels, since each entry is merged once for each of them.
func (w *worker) pagesPerStep() int64 {
	var top int64
	for _, r := range w.runs {
		top = max(top, r.level)
	}
	return max(1, (top+3)*int64(w.sizes.Tail/stepsPerTail/w.sizes.Page))
}

func (w *worker) flush(ctx context.Context) error {
	entries := w.tail[:w.sizes.Tail]
	w.tail = w.tail[len(entries):]
	r := w.newRun(0, entries[0].Row, entries[len(entries)-1].Row, int64(len(entries)))
	pages := w.newPages(r.pages)
	for _, e := range entries {
		if e.Key != 0 || !w.source.Lists {
			page := r.pageOf(e.Key)
			pages[page] = w.appendEntry(pages[page], e)
		}
	}
	w.runs = append(w.runs, r)
	return w.write(ctx, &w.runs[len(w.runs)-1], pages)
}

// newPages returns empty pages that seldom have to grow.
func (w *worker) newPages(n int64) [][]byte {
	room := int64(w.sizes.Page * w.entrySize() * 3 / 2)
	memory := make([]byte, n*room)
	pages := make([][]byte, n)
	for i := range n {
		pages[i] = memory[i*room : i*room : (i+1)*room]
	}
	return pages
}

// nextMerge returns the lowest level that has enough runs for a merge.
func (w *worker) nextMerge() (level int64, found bool) {
	counts := map[int64]int{}
	for _, r := range w.runs {
		if r.state == live {
			counts[r.level]++
			if counts[r.level] == fanIn && (!found || r.level < level) {
				level, found = r.level, true
			}
		}
	}
	return level, found
}

// merge writes the next pages of the run that replaces the oldest ones of a level.
func (w *worker) merge(ctx context.Context, level int64) error {
	var inputs []run
	var entries int64
	for _, r := range w.runs {
		if r.state == live && r.level == level && len(inputs) < fanIn {
			inputs = append(inputs, r)
			entries += r.entries
		}
	}
	i := slices.IndexFunc(w.runs, func(r run) bool { return r.state == building && r.level == level+1 })
	if i < 0 {
		i = len(w.runs)
		w.runs = append(w.runs, w.newRun(level+1, inputs[0].first, inputs[fanIn-1].last, entries))
	}
	out := &w.runs[i]

	pages := w.newPages(min(w.pagesPerStep(), out.pages-out.written))
	lowest := out.firstKey(out.written)
	highest := uint64(math.MaxUint64)
	if end := out.written + int64(len(pages)); end < out.pages {
		highest = out.firstKey(end) - 1
	}
	place := func(entry []byte) {
		if key := keyAt(entry); lowest <= key && key <= highest {
			page := out.pageOf(key) - out.written
			pages[page] = append(pages[page], entry...)
		}
	}
	for _, r := range inputs {
		if err := w.eachEntry(ctx, w.tx, &r, r.pageOf(lowest), r.pageOf(highest), place); err != nil {
			return err
		}
	}
	return w.write(ctx, out, pages)
}

// write adds pages to a run. With its last, the run takes the place of those that it covers.
func (w *worker) write(ctx context.Context, r *run, pages [][]byte) error {
	rows := make([]any, 0, 2*len(pages))
	for _, page := range pages {
		page, err := w.withoutLongLists(ctx, page)
		if err != nil {
			return err
		}
		rows = append(rows, r.pageID(r.written), page)
		r.written++
		r.entries += int64(len(page) / w.entrySize())
	}
	if err := w.tx.Insert(ctx, "index_pages (id, entries)", 2, rows); err != nil {
		return err
	}
	if r.written < r.pages {
		return w.saveRun(ctx, w.tx, r)
	}

	if err := w.retire(ctx, func(old *run) bool { return old.state == live && r.has(old.first) }); err != nil {
		return err
	}
	r.state = live
	return w.saveRun(ctx, w.tx, r)
}

// retire leaves some runs to be swept, and tells every process that the live ones change.
func (w *worker) retire(ctx context.Context, chosen func(*run) bool) error {
	for i := range w.runs {
		if r := &w.runs[i]; chosen(r) {
			r.state = dead
			if err := w.saveRun(ctx, w.tx, r); err != nil {
				return err
			}
		}
	}
	return w.announce(ctx, w.tx, false)
}

// sweep deletes the last pages of a dead run, if there is one.
func (w *worker) sweep(ctx context.Context) (bool, error) {
	i := -1
	for n, r := range w.runs { // the smallest first, or they would pile up behind a large one
		if r.state == dead && (i < 0 || r.written < w.runs[i].written) {
			i = n
		}
	}
	if i < 0 {
		return false, nil
	}
	r := &w.runs[i]
	left := max(0, r.written-2*w.pagesPerStep())
	const remove = "DELETE FROM index_pages WHERE id >= ? AND id < ?"
	if err := w.tx.Exec(ctx, remove, r.pageID(left), r.pageID(r.written)); err != nil {
		return false, err
	}
	r.written = left
	if left > 0 {
		return true, w.saveRun(ctx, w.tx, r)
	}
	id := r.id
	w.runs = slices.Delete(w.runs, i, i+1)
	return true, w.tx.Exec(ctx, "DELETE FROM index_runs WHERE id = ?", id)
}
