package replica

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/registry"
)

const startAfresh = `to start afresh, give it another url, or empty it and run "mir-keyd replica repair"`

var (
	errEmptied = errors.New("it held this installation, but " + markerName + " is gone; is the disk mounted? " +
		`If it was emptied on purpose, "mir-keyd replica repair" fills it again`)
	errFenced = errors.New("this installation is fenced off")
	errAhead  = errors.New("it holds later data than this database, which may have been copied back or rolled back; " +
		`move the database away, and run "mir-keyd restore --replica"; or, ` + startAfresh)
	errNotAllRestored = errors.New("it holds data that this installation was restored without, and is left as it is; " +
		startAfresh)
	errHeadless = errors.New("it holds objects of another installation, whose head is missing; " + startAfresh)
)

// attach makes sure that memory has the newest head, and that this installation may add to it.
// It returns the record, brought up to date.
func (r *Replica) attach(ctx context.Context) (record, error) {
	rec, err := r.load(ctx, r.db)
	if err != nil {
		return rec, err
	}
	known := r.memory.head
	if known != nil && known.checksum == rec.Checksum && rec.Damaged[headName(known.top)] == "" {
		return rec, nil
	}

	h, objects, err := r.find(ctx, rec)
	if err != nil {
		return rec, err
	}
	if h.owner != r.writer {
		h, err = r.takeOver(ctx, h, rec)
		if err != nil {
			return rec, err
		}
	}
	if err := r.checkNotAhead(ctx, h, rec); err != nil {
		return rec, err
	}

	wentBack := h.top < rec.Number || len(h.State) == 0
	if h.top < rec.Number {
		r.log.Error("the replica has gone back to an earlier state, and is brought up to date")
	}
	if wentBack {
		clear(r.memory.scans)
	}
	err = r.update(ctx, func(rec *record) {
		if wentBack {
			rec.keyMarks = keyMarks{}
		}
		rec.reach(h)
	})
	if err == nil {
		err = r.noteFaults(ctx, objects.faults(h))
	}
	if err != nil {
		return rec, err
	}
	r.remember(h, objects)
	return r.load(ctx, r.db)
}

// find returns the head to go on from. That is an empty one where there is nothing to keep:
//   - in a place that is new to us, and holds nothing of another installation;
//   - in our own replica, if its head was lost or altered.
func (r *Replica) find(ctx context.Context, rec record) (*head, listing, error) {
	isNew := rec.Number == 0
	if isNew {
		if err := r.store.Prepare(ctx); err != nil {
			return nil, listing{}, err
		}
	}
	h, objects, err := readLatest(ctx, r.store)
	lost := errors.Is(err, errNoHead)
	damaged := errors.Is(err, errDamagedHead)
	wasOurs := !isNew && objects.top() <= rec.Number
	altered := err == nil && wasOurs && h.top == rec.Number && h.checksum != rec.Checksum && h.owner == r.writer
	anothers := func(name string) bool { return !strings.Contains(name, "-"+tag(r.writer)+"-") }

	switch {
	case err != nil && !lost && !damaged:
		return nil, objects, err
	case err == nil && h.owner != r.writer: // whoever that is matters more than the marker
		return h, objects, nil
	case !isNew && !objects.has(markerName):
		return nil, objects, errEmptied
	case err == nil && !altered:
		return h, objects, nil
	case wasOurs:
		r.log.Error("the replica's head is lost or damaged, so all of it is written again")
	case damaged || objects.top() > 0:
		return nil, objects, fmt.Errorf("%w; %s", err, startAfresh)
	case slices.ContainsFunc(objects.pieces, anothers):
		return nil, objects, errHeadless
	}
	return &head{top: rec.Number, owner: r.writer}, objects, nil
}

// takeOver fences off an installation that this one was restored from, if its replica has nothing
// that was not restored. That is how a second replica follows a restore from the first.
func (r *Replica) takeOver(ctx context.Context, h *head, rec record) (*head, error) {
	owner := h.origin()
	if rec.Number > 0 {
		return nil, fmt.Errorf("%w: the replica was restored elsewhere, and now follows %s; "+
			"stop this machine for good, or, %s", errFenced, owner, startAfresh)
	}

	for fenced := false; ; fenced = true {
		related, nothingNewer, err := r.descendsFrom(ctx, h)
		switch {
		case err != nil:
			return nil, err
		case !related:
			return nil, fmt.Errorf(`it holds another installation, %s, and is left as it is; to bring that one `+
				`back, move this database away and run "mir-keyd restore --replica"; or, %s`, owner, startAfresh)
		case !nothingNewer:
			return nil, errNotAllRestored
		case fenced:
			return h, nil
		}
		h, err = fence(ctx, r.store, h.top, r.writer)
		if err != nil {
			return nil, err
		}
	}
}

func (r *Replica) descendsFrom(ctx context.Context, h *head) (related, nothingNewer bool, err error) {
	const query = "SELECT taken, digest FROM ancestors WHERE writer = ?"
	var taken time.Time
	var digest string
	if h.owner != r.writer { // a fence of someone else's means that they are restoring it
		related, err = database.Row(ctx, r.db, query, h.owner)(database.Time(&taken), &digest)
		if !related {
			return false, false, err
		}
	}
	related, err = database.Row(ctx, r.db, query, h.Writer)(database.Time(&taken), &digest)
	if !related {
		return false, false, err
	}
	inLedger, err := r.ledgerExtends(ctx, h)
	core := h.part(coreGroup)
	return true, inLedger && (core.Digest == digest || !core.Taken.After(taken)), err
}

// checkNotAhead keeps a database that went back from overwriting what it has lost. One head more
// than the record knows is no sign of that: its upload may have been reported as failed.
func (r *Replica) checkNotAhead(ctx context.Context, h *head, rec record) error {
	inLedger, err := r.ledgerExtends(ctx, h)
	switch {
	case err != nil:
		return err
	case !inLedger && h.Writer != r.writer: // the fence is ours, but the restore stopped at a gap
		return errNotAllRestored
	case !inLedger || rec.Number > 0 && h.top > rec.Number+1:
		return errAhead
	}
	return nil
}

// ledgerExtends reports whether a head's claims are the first of this ledger.
func (n *installation) ledgerExtends(ctx context.Context, h *head) (bool, error) {
	size, err := registry.SizeIn(ctx, n.db)
	if err != nil || h.Size > size || h.Size == 0 {
		return h.Size == 0, err
	}
	root, err := registry.TreeHashIn(ctx, n.db, h.Size)
	return root == h.Root, err
}

func (r *Replica) remember(h *head, objects listing) {
	m := &r.memory
	m.head = h
	m.confirmed = r.now()
	m.garbage = nil
	m.erasures = 0 // another process may have added segments

	m.oldHeads = slices.DeleteFunc(slices.Clone(objects.heads), func(name string) bool {
		return headNumber(name) >= h.lowest()
	})
	names := h.names()
	m.strays = slices.DeleteFunc(slices.Clone(objects.pieces), func(name string) bool { return names[name] })
	if !objects.has(markerName) {
		m.honoursConditions = false // the check writes it
	}
}
