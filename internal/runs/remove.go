package runs

import (
	"context"
	"maps"
	"slices"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// Remove takes entries out of an index of lists, wherever a copy of them is. The transaction must also
// have their rows read with a key of 0.
func Remove(ctx context.Context, tx *database.Tx, source Source, entries []Entry) error {
	x := &Index{source: source}
	runs, err := x.readRuns(ctx, tx)
	if err != nil {
		return err
	}
	removed := map[int64]bool{}
	pageIDs := map[int64]bool{}
	for _, e := range entries {
		removed[e.Row] = true
		for i := range runs {
			if r := &runs[i]; r.has(e.Row) {
				pageIDs[r.pageID(r.pageOf(e.Key))] = true
			}
		}
	}

	changed := map[int64][]byte{}
	err = database.EachIn(ctx, tx, x.scanPages(func(id int64, page []byte) {
		if kept := x.without(page, removed); len(kept) < len(page) {
			changed[id] = kept
		}
	}), "SELECT id, entries FROM index_pages WHERE id IN", slices.Sorted(maps.Keys(pageIDs)))
	if err != nil {
		return err
	}
	for id, page := range changed {
		if err := tx.Exec(ctx, "UPDATE index_pages SET entries = ? WHERE id = ?", page, id); err != nil {
			return err
		}
	}
	if err := x.removeFromChunks(ctx, tx, entries, removed); err != nil {
		return err
	}
	return x.announce(ctx, tx, true)
}

func (x *Index) without(page []byte, removed map[int64]bool) []byte {
	kept := make([]byte, 0, len(page))
	for entry := range slices.Chunk(page, x.entrySize()) {
		if !removed[x.entryAt(entry).Row] {
			kept = append(kept, entry...)
		}
	}
	return kept
}

// Expire drops the runs that end before a row, since the table has lost all rows before that one.
// It reports whether it should be called again, in another transaction.
func (x *Index) Expire(ctx context.Context, tx *database.Tx, first int64) (more bool, err error) {
	w := &worker{Index: x, tx: tx}
	w.runs, err = x.readRuns(ctx, tx)
	if err != nil {
		return false, err
	}
	// A merge that has begun needs all its inputs, so it is given up with the first of them.
	var end int64
	for _, r := range w.runs {
		if r.state == live && r.last < first {
			end = r.last
		}
	}
	if end > 0 {
		if err := w.retire(ctx, func(r *run) bool { return r.first <= end }); err != nil {
			return false, err
		}
	}
	return w.sweep(ctx)
}
