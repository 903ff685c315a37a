package replica

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/feature/replica/store"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
	"github.com/mir-keyd/mir-keyd/registry"
)

// draft is a head in the making, with the new objects that it names.
type draft struct {
	manifest
	tail    []byte
	objects map[string][]byte

	// What may be remembered once the head is there.
	scans map[string]scan
	marks keyMarks
}

// request says what an upload is for.
type request struct {
	// hurry includes the groups that would rest a little longer.
	hurry bool
	// probe checks that the store honours conditional writes, even if nothing is to be written.
	probe bool
	// edit, if set, changes the draft, and has a head written even if nothing else is new.
	edit func(*draft)
	// safe, if set, is called once everything is in the replica, ahead of the deletions.
	safe func()
}

// maxTries allows for an upload that was applied although it failed, and for a first head,
// which only a listing can confirm.
const maxTries = 3

// sync returns once the replica holds all that was committed before, and records how that went.
func (r *Replica) sync(ctx context.Context, req request) error {
	return r.inTurn(ctx, func() error {
		due, err := r.isDue(ctx, req)
		if !due {
			return err
		}
		err = r.locked(ctx, func(ctx context.Context) (err error) {
			for range maxTries {
				err = r.catchUp(ctx, req)
				if err == nil {
					break
				}
				r.memory.head = nil
				if !errors.Is(err, errUnconfirmed) && !errors.Is(err, store.ErrExists) {
					break
				}
			}
			return err
		})
		return r.noteOutcome(ctx, err)
	})
}

// isDue asks only the database, so an idle installation makes no request.
func (r *Replica) isDue(ctx context.Context, req request) (bool, error) {
	h := r.memory.head
	if h == nil || req.edit != nil || !r.working.Load() || req.probe && !r.memory.honoursConditions {
		return true, nil
	}
	end, err := registry.EndIn(ctx, r.db)
	if err != nil || h.lacks(end) {
		return err == nil, err
	}
	rec, err := r.load(ctx, r.db)
	if err != nil || len(rec.Damaged) > 0 || rec.Failure != "" || rec.Checksum != h.checksum {
		return err == nil, err
	}
	counts, err := database.Changes(ctx, r.db)
	needsScan := func(group string) bool { return r.needsScan(group, counts, req.hurry) }
	return err == nil && slices.ContainsFunc(groups, needsScan), err
}

func (r *Replica) noteOutcome(ctx context.Context, err error) error {
	if errors.Is(ctx.Err(), context.Canceled) { // the process is stopping, which says nothing of the replica
		return err
	}
	if err != nil && ctx.Err() != nil {
		err = errNoAnswer
	}
	r.working.Store(err == nil)
	r.fenced.Store(errors.Is(err, errFenced))
	failure := ""
	if err != nil {
		failure = terminal.Excerpt(err.Error())
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), ackTimeout)
	defer cancel()
	return errors.Join(err, r.update(ctx, func(rec *record) { rec.Failure = failure }))
}

// catchUp writes heads until one has the whole ledger, or all that it had at the start.
func (r *Replica) catchUp(ctx context.Context, req request) error {
	var goal int64
	for {
		rec, err := r.attach(ctx)
		if err != nil {
			return err
		}
		if req.probe {
			if err := r.checkConditionsOnce(ctx); err != nil {
				return err
			}
		}
		d, err := r.prepare(ctx, rec, req)
		if err != nil {
			return err
		}
		if goal == 0 {
			goal = d.Size + d.Behind
		}
		wrote := d.Number > r.memory.head.top
		if wrote {
			err = r.commit(ctx, d)
		}
		if err == nil {
			err = r.noteDraft(ctx, d)
		}
		if err != nil {
			return err
		}

		done := d.Size >= goal
		if done && req.safe != nil {
			r.working.Store(true) // or those who are told could find it failing in their next request
			req.safe()
		}
		if wrote {
			r.collect(ctx)
		}
		if done {
			return nil
		}
		req.edit = nil
	}
}

// prepare reads one state of the database. If the replica has all of it, the draft keeps the head's number.
func (r *Replica) prepare(ctx context.Context, rec record, req request) (*draft, error) {
	h := r.memory.head
	d := &draft{manifest: h.manifest, objects: map[string][]byte{}, scans: map[string]scan{}}
	d.Segments = slices.Clone(d.Segments)
	if req.edit != nil {
		req.edit(d)
	}
	err := r.db.Snapshot(ctx, func(q database.Querier) error {
		if err := r.addState(ctx, q, d, rec, req.hurry); err != nil {
			return err
		}
		end, err := registry.EndIn(ctx, q)
		if err != nil {
			return err
		}
		sound := h.Writer == r.writer && rec.Damaged[headName(h.top)] == ""
		if sound && req.edit == nil && len(d.objects) == 0 && !h.lacks(end) {
			return nil
		}
		d.Number = h.top + 1
		d.Writer = r.writer
		d.Written = r.now().UTC().Truncate(time.Microsecond)
		return r.addClaims(ctx, q, d, end)
	})
	return d, err
}

// noteDraft records that the replica holds what a draft read.
func (r *Replica) noteDraft(ctx context.Context, d *draft) error {
	err := r.update(ctx, func(rec *record) {
		rec.reach(r.memory.head)
		if _, scanned := d.scans[coreGroup]; scanned {
			rec.keyMarks = d.marks
		}
	})
	if err != nil {
		return err
	}
	for group, s := range d.scans {
		r.memory.scans[group] = s
	}
	return nil
}
