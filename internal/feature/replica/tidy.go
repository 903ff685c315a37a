package replica

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
)

// Tidying writes segments again: merged, without a claim that was erased, in place of a damaged one, or for
// other recipients. It uploads beside the writer, which it holds up only to name the new segment in a head.

const (
	// Segments are merged once that makes one so many times as large as the largest of them.
	// So each claim is copied only a few times, however long the replica lives.
	mergeRatio = 4
	// maxRun has segments merged whose sizes would never come to that.
	maxRun = 48
)

// toMerge returns neighbours that are worth merging, or none.
func toMerge(segments []segment) []segment {
	for first := len(segments) - 2; first >= 0; first-- {
		var total, largest int64
		end := first
		for ; end < len(segments) && total+segments[end].Bytes <= maxSegment; end++ {
			total += segments[end].Bytes
			largest = max(largest, segments[end].Bytes)
		}
		count := end - first
		// A run that cannot grow is merged now or never, but a segment that is half full is left alone.
		lastChance := end < len(segments) && 2*largest <= maxSegment
		if count >= 2 && (total >= mergeRatio*largest || count >= maxRun || lastChance) {
			return segments[first:end]
		}
	}
	return nil
}

// chores is what is left to tidy, as far as this process knows.
type chores struct {
	// rewrite is to become one segment.
	rewrite []segment
	sweep   bool
}

func (r *Replica) findChores(ctx context.Context) (todo chores, err error) {
	err = r.inTurn(ctx, func() error {
		m := &r.memory
		if m.head == nil { // the writer is failing, and will look again
			return nil
		}
		todo.sweep = len(m.strays)+len(m.oldHeads)+len(m.garbage) > 0
		todo.rewrite, err = r.findOutdated(ctx, m.head.Segments)
		if todo.rewrite == nil {
			todo.rewrite = toMerge(m.head.Segments)
		}
		return err
	})
	return todo, err
}

// findOutdated returns one segment that must not stay as it is, or none.
func (r *Replica) findOutdated(ctx context.Context, segments []segment) ([]segment, error) {
	rec, err := r.load(ctx, r.db)
	if err != nil {
		return nil, err
	}
	counts, err := database.Changes(ctx, r.db)
	if err != nil {
		return nil, err
	}
	erasures := counts["erasures"] + 1
	for _, s := range segments {
		erased := s.Erased
		if erasures != r.memory.erasures {
			erased, err = countErased(ctx, r.db, s)
			if err != nil {
				return nil, err
			}
		}
		if erased != s.Erased {
			return []segment{s}, nil
		}
	}
	r.memory.erasures = erasures

	for _, s := range segments {
		if rec.Damaged[s.Object] != "" || s.Audience != r.audience {
			return []segment{s}, nil
		}
	}
	return nil, nil
}

func (r *Replica) tidyLock() string { return "replica tidy " + r.url }

// tidy does all chores, and records how that went. It fails with [database.ErrLocked] if another process is at them.
func (r *Replica) tidy(ctx context.Context) error {
	err := r.doChores(ctx)
	if errors.Is(err, database.ErrLocked) || ctx.Err() != nil {
		return err
	}
	untidy := ""
	if err != nil {
		untidy = terminal.Excerpt(err.Error())
	}
	return errors.Join(err, r.update(ctx, func(rec *record) { rec.Untidy = untidy }))
}

func (r *Replica) doChores(ctx context.Context) error {
	todo, err := r.findChores(ctx)
	if err != nil || todo.rewrite == nil && !todo.sweep {
		return err
	}
	held, err := r.db.TryLock(ctx, r.tidyLock())
	if err != nil {
		return err
	}
	defer held.Release()
	ctx = held.Held

	for {
		if err := r.sync(ctx, request{}); err != nil { // another process may have done them meanwhile
			return err
		}
		todo, err = r.findChores(ctx)
		if err != nil || todo.rewrite == nil {
			break
		}
		if err := r.rewrite(ctx, todo.rewrite); err != nil {
			r.forget(ctx) // a listing will find what it has left behind
			return err
		}
	}
	if err != nil || !todo.sweep {
		return err
	}
	return r.sweep(ctx)
}

// forget has the next upload begin with a listing.
func (r *Replica) forget(ctx context.Context) {
	_ = r.inTurn(ctx, func() error { // fails only once ctx has ended
		r.memory.head = nil
		return nil
	})
}

// rewrite puts one new segment in the place of some neighbours.
func (r *Replica) rewrite(ctx context.Context, old []segment) error {
	want := old[0].stretch()
	var size int64
	for _, s := range old {
		want.To = s.To
		want.KeysFrom = min(want.KeysFrom, s.KeysFrom)
		want.KeysTo = max(want.KeysTo, s.KeysTo)
		size += s.Bytes
	}

	var fresh segment
	var content []byte
	err := r.db.Snapshot(ctx, func(q database.Querier) (err error) {
		fresh, content, err = r.readStretch(ctx, q, want, 0, size)
		return err
	})
	if err != nil {
		return err
	}
	if err := r.createPiece(ctx, fresh.Object, content); err != nil {
		return err
	}
	return r.sync(ctx, request{edit: func(d *draft) {
		// On a second try, they may be gone already.
		if i := slices.Index(d.Segments, old[0]); i >= 0 {
			d.Segments = slices.Replace(d.Segments, i, i+len(old), fresh)
		}
	}})
}

// sweep deletes what failed uploads, crashes and fenced writers have left. Its caller holds the tidy lock, so
// none of that is another process's work in progress. A head is written between the listing and the deletions:
// it shows that this is still the writer, and no upload that is under way can name those objects afterwards.
func (r *Replica) sweep(ctx context.Context) error {
	r.forget(ctx)
	m := &r.memory
	err := r.sync(ctx, request{edit: func(*draft) {
		m.garbage = append(m.garbage, m.strays...)
		m.strays = nil
	}})
	if err != nil {
		return err
	}
	return r.inTurn(ctx, func() error {
		if m.undeleted != nil {
			return fmt.Errorf("old objects cannot be deleted, and may hold erased claims: %w", m.undeleted)
		}
		return nil
	})
}
