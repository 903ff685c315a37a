package replica

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/feature/backup"
)

// Restoration brings an installation back from the most complete of its replicas.
type Restoration struct {
	backup.Restoration
	// UpToGap restores a damaged replica as far as it is whole, if no other has as much.
	UpToGap bool
	// Loading is told before the claims of a replica are read, and returns what counts them.
	Loading func(claims int64) func(claims int)

	// tried are the writers of tries that failed, which may have left fences.
	tried  []string
	fenced bool
}

// Restored is what a restore did.
type Restored struct {
	backup.Restored
	Replica string `json:"replica"`
}

// Best returns the copy that has the most.
func Best(copies []*Copy) *Copy { return slices.MinFunc(copies, (*Copy).compare) }

// errMoved means that the old machine wrote again between the reading and the fence.
var errMoved = errors.New("the replica was written to meanwhile")

// Run tries the copies, best first. A fault in one is named, and nothing is restored past it.
func (r *Restoration) Run(ctx context.Context, copies []*Copy) (Restored, error) {
	done, err := r.tryEach(ctx, copies)
	if err != nil && r.fenced { // not wrapped, or an interruption would be all that is said
		return done, errors.New(err.Error() + "\nthe old machine is fenced off already, so run the restore again")
	}
	return done, err
}

func (r *Restoration) tryEach(ctx context.Context, copies []*Copy) (Restored, error) {
	copies = slices.SortedStableFunc(slices.Values(copies), (*Copy).compare)
	best := copies[0]
	var faults []error
	for {
		c := r.choose(copies)
		if c == nil {
			const advice = "nothing was restored; --up-to-gap restores all but the claims from the first fault on"
			for _, damaged := range copies {
				faults = append(faults, fmt.Errorf("%s: %w", damaged.Place.URL, damaged.gap))
			}
			if len(copies) > 0 {
				faults = append(faults, errors.New(advice))
			}
			return Restored{}, errors.Join(faults...)
		}

		known := c.gap
		done, err := r.restore(ctx, c)
		_, unreadable := errors.AsType[readError](err)
		switch {
		case err == nil:
			done.Warnings = slices.Concat(passedOver(c, best, copies, faults), done.Warnings)
			return Restored{Restored: done, Replica: c.Place.URL}, nil
		case ctx.Err() != nil || !unreadable:
			return Restored{}, err
		case c.gap != nil && c.gap != known: // choose passes over it now, or cuts it short
		default:
			faults = append(faults, fmt.Errorf("%s: %w", c.Place.URL, err))
			copies = slices.DeleteFunc(copies, func(other *Copy) bool { return other == c })
		}
	}
}

// choose returns the first copy that is whole, unless a damaged one may be used and gives more.
func (r *Restoration) choose(copies []*Copy) (chosen *Copy) {
	for _, c := range copies {
		usable := c.gap == nil || r.UpToGap
		if usable && (chosen == nil || chosen.gap != nil && c.soundClaims() > chosen.soundClaims()) {
			chosen = c
		}
	}
	return chosen
}

// passedOver names what was wrong with the replicas, and what that has cost.
func passedOver(used, best *Copy, copies []*Copy, faults []error) (warnings []string) {
	for _, err := range faults {
		warnings = append(warnings, err.Error())
	}
	most := best.head.Size + best.head.Behind
	for _, c := range copies {
		if c.gap != nil {
			warnings = append(warnings, c.Place.URL+": "+c.gap.what)
		}
		most = max(most, c.head.Size+c.head.Behind)
	}
	if restored := used.soundClaims(); restored < most {
		warnings = append(warnings, fmt.Sprintf("claims %d to %d are not restored, as no replica has them whole; "+
			"they still verify, and a [[mirror]] of a registry that you forward to gets them back", restored+1, most))
	}
	stateDiffers := used.head.part(coreGroup).Digest != best.head.part(coreGroup).Digest
	if stateDiffers && used.stateTaken().Before(best.stateTaken()) {
		warnings = append(warnings, "keys, tokens and erasures are as of "+used.stateTaken().Format(time.RFC3339)+
			", and "+best.Place.URL+" had later changes; repeat any revocation and erasure since")
	}
	return warnings
}

// readError is a failure of one replica, after which another is worth trying.
type readError struct{ error }

func (e readError) Unwrap() error { return e.error }

// restore fences last, so that a restore that fails or is interrupted leaves a living machine alone.
// Only a writer that is still at work, and changes the replica under it, has to be stopped first.
func (r *Restoration) restore(ctx context.Context, c *Copy) (backup.Restored, error) {
	for try := 1; ; try++ {
		fenceFirst := try > 1
		done, err := r.Restoration.Run(ctx, r.source(c, fenceFirst))
		if try == maxTries || !errors.Is(err, errMoved) {
			return done, err
		}
		if err := c.read(ctx); err != nil {
			return done, readError{err}
		}
		if c.gap != nil && !r.UpToGap {
			return done, readError{c.gap}
		}
	}
}

func (r *Restoration) source(c *Copy, fenceFirst bool) backup.Source {
	source := backup.Source{Header: c.Header, Name: c.Place.URL, Rows: c.rows, Current: true}
	source.Claims = c.soundClaims()
	source.Finish = func(ctx context.Context, tx *database.Tx, writer string) error {
		if err := r.noteAncestors(ctx, tx, c); err != nil {
			return err
		}
		steps := []func() error{
			func() error { return r.load(ctx, tx, c) },
			func() error { return r.fence(ctx, c, writer) },
		}
		if fenceFirst {
			slices.Reverse(steps)
		}
		for _, step := range steps {
			if err := step(); err != nil {
				return readError{err}
			}
		}
		return nil
	}
	return source
}

func (r *Restoration) noteAncestors(ctx context.Context, tx *database.Tx, c *Copy) error {
	const insert = "INSERT INTO ancestors (writer, taken, digest) VALUES (?, ?, ?) ON CONFLICT (writer) DO NOTHING"
	core := c.head.part(coreGroup)
	for _, ancestor := range append([]string{c.head.Writer}, r.tried...) {
		if err := tx.Exec(ctx, insert, ancestor, database.Micros(core.Taken), core.Digest); err != nil {
			return err
		}
	}
	return nil
}

func (r *Restoration) load(ctx context.Context, tx *database.Tx, c *Copy) error {
	if err := checkConditions(ctx, c.store); err != nil { // before the long part
		return fmt.Errorf("the old machine could not be fenced off, which takes a write: %w", err)
	}
	err := c.loadLedger(ctx, r.DB, tx, r.Loading(c.soundClaims()))
	if found, ok := errors.AsType[*fault](err); ok {
		latest, _, unread := readLatest(ctx, c.store)
		if unread == nil && latest.Number != c.head.Number && !latest.names()[found.object] {
			return errMoved
		}
	}
	return err
}

func (r *Restoration) fence(ctx context.Context, c *Copy, writer string) error {
	r.tried = append(r.tried, writer)
	last, err := fence(ctx, c.store, c.head.top, writer)
	if err != nil {
		return fmt.Errorf("the old machine cannot be fenced off: %w", err)
	}
	r.fenced = true
	if last.Number != c.head.Number {
		return errMoved
	}
	return nil
}
