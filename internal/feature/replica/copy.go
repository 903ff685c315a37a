package replica

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"runtime/debug"
	"time"

	"filippo.io/age"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/feature/backup"
	"github.com/mir-keyd/mir-keyd/internal/feature/replica/store"
	"github.com/mir-keyd/mir-keyd/registry"
)

// Copy is a replica as someone with an identity reads it. All but its segments is in memory.
type Copy struct {
	// Header has the settings and the master key. Taken is the time of the last upload.
	backup.Header
	Place config.Replica

	store      store.Store
	identities []age.Identity
	head       *head
	state      [][]byte
	// gap is the first fault in the segments that is known so far.
	gap *fault
}

// Read opens a replica. It changes nothing there.
func Read(ctx context.Context, settings config.Replica, identities []age.Identity) (*Copy, error) {
	objects, err := store.Open(settings)
	if err != nil {
		return nil, err
	}
	c := &Copy{Place: settings, store: objects, identities: identities}
	return c, c.read(ctx)
}

// read takes a fault for one only if the head has stayed: a writer that is still at work deletes what it replaces.
func (c *Copy) read(ctx context.Context) error {
	var top int64
	for try := 1; ; try++ {
		h, objects, err := readLatest(ctx, c.store)
		if errors.Is(err, errNoHead) && len(objects.pieces) == 0 {
			return errors.New("there is no replica here; check the URL")
		}
		if err != nil {
			return err
		}

		err = c.readState(ctx, h)
		c.gap = nil
		if faults := objects.faults(h); len(faults) > 0 {
			c.gap = faults[0]
		}
		_, faulty := errors.AsType[*fault](err)
		if !faulty && c.gap == nil || h.top == top || try == maxRaces {
			return err
		}
		top = h.top
	}
}

func (c *Copy) readState(ctx context.Context, h *head) error {
	if h.part(coreGroup).Object == "" {
		return fmt.Errorf("%s %w", headName(h.Number), errDamagedHead)
	}
	c.head = h
	c.state = nil
	for _, p := range h.State {
		content, err := fetch(ctx, c.store, p.piece)
		if err != nil {
			return err
		}
		c.state = append(c.state, content)
		opened, err := backup.Open(bytes.NewReader(content), c.identities...)
		if errors.Is(err, backup.ErrWrongKey) {
			return errors.New("it is encrypted to other recipients; give the identity that belongs to one of them")
		}
		if err != nil {
			return fmt.Errorf("%s: %w", p.Object, err)
		}
		if p.Group == coreGroup {
			c.Header = opened.Header
		}
	}
	c.Taken = h.Written
	c.Claims = h.Size
	return nil
}

// compare puts first the copy that has the most: a later installation, more claims, newer keys and tokens.
func (c *Copy) compare(other *Copy) int {
	return cmp.Or(
		cmp.Compare(other.head.Restores, c.head.Restores),
		cmp.Compare(other.head.Size, c.head.Size),
		other.stateTaken().Compare(c.stateTaken()),
	)
}

func (c *Copy) stateTaken() time.Time { return c.head.part(coreGroup).Taken }

// rows passes on every table but the ledger's.
func (c *Copy) rows(use func(database.Rows) error) error {
	for _, content := range c.state {
		opened, err := backup.Open(bytes.NewReader(content), c.identities...)
		if err != nil {
			return err
		}
		if err := opened.Source().Rows(use); err != nil {
			return err
		}
	}
	return nil
}

// beforeGap returns the segments that precede the first fault.
func (c *Copy) beforeGap() []segment {
	for i, s := range c.head.Segments {
		if c.gap != nil && s.Object == c.gap.object {
			return c.head.Segments[:i]
		}
	}
	return c.head.Segments
}

// soundClaims counts the claims before the first fault.
func (c *Copy) soundClaims() int64 {
	if c.gap == nil {
		return c.head.Size
	}
	return (&manifest{Segments: c.beforeGap()}).sealed().To
}

// loadLedger fills an empty ledger with the claims before the gap, if one is known. It notes one that it finds.
func (c *Copy) loadLedger(ctx context.Context, db *database.DB, tx *database.Tx, progress func(claims int)) error {
	// The heap is mostly two segments, which hold no pointers. So collecting early costs little, and halves the peak.
	defer debug.SetGCPercent(debug.SetGCPercent(25))

	err := registry.CopyIn(ctx, db, tx, progress, func(add func(io.Reader) error) error {
		return c.eachStretch(ctx, func(name string, content []byte) error {
			plain, err := age.Decrypt(bytes.NewReader(content), c.identities...)
			if err != nil {
				return &fault{object: name, what: fmt.Sprintf("%s cannot be decrypted: %.200v", name, err)}
			}
			if err := add(plain); err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
			return nil
		})
	})
	if found, ok := errors.AsType[*fault](err); ok {
		c.gap = found
	}
	if err != nil || c.gap != nil {
		return err
	}

	size, err := registry.SizeIn(ctx, tx)
	if err != nil {
		return err
	}
	root, err := registry.TreeHashIn(ctx, tx, size)
	if err == nil && (size != c.head.Size || root != c.head.Root) {
		return fmt.Errorf("its %d claims are not the %d that its head describes", size, c.head.Size)
	}
	return err
}

// eachStretch fetches one segment ahead of the one in use.
func (c *Copy) eachStretch(ctx context.Context, use func(name string, content []byte) error) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	type fetched struct {
		content []byte
		err     error
	}
	segments := c.beforeGap()
	ahead := make(chan fetched)
	go func() {
		for _, s := range segments {
			content, err := fetch(ctx, c.store, s.piece)
			select {
			case ahead <- fetched{content: content, err: err}:
			case <-ctx.Done():
				return
			}
		}
	}()

	for _, s := range segments {
		var next fetched
		select {
		case next = <-ahead:
		case <-ctx.Done():
			return ctx.Err()
		}
		if next.err != nil {
			return next.err
		}
		if err := use(s.Object, next.content); err != nil {
			return err
		}
	}
	if c.gap != nil || len(c.head.tail) == 0 {
		return nil
	}
	return use(headName(c.head.Number), c.head.tail)
}
