package replica

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mir-keyd/mir-keyd/internal/feature/replica/store"
)

var errUnconfirmed = errors.New("the head that this one follows is gone")

// idleAfter is the pause after which a writer makes sure that it still is one, before it writes anything.
const idleAfter = 3 * time.Second

// commit uploads a draft. Only after it has returned nil may anything rely on the draft.
func (r *Replica) commit(ctx context.Context, d *draft) error {
	m := &r.memory
	before := m.head
	if err := r.db.AwaitStandby(ctx); err != nil {
		return err
	}
	if before.Number > 0 && r.now().Sub(m.confirmed).Abs() > idleAfter {
		if err := r.confirm(ctx, before.top); err != nil {
			return err
		}
	}
	if err := r.checkConditionsOnce(ctx); err != nil {
		return err
	}

	var uploads errgroup.Group
	for name, content := range d.objects {
		uploads.Go(func() error { return r.createPiece(ctx, name, content) })
	}
	if err := uploads.Wait(); err != nil {
		return err
	}
	content := encodeHead(d.manifest, d.tail)
	if err := r.store.Create(ctx, headName(d.Number), content); err != nil {
		return err
	}
	// Had a restore taken this number, and its head been deleted since, the one below would be gone too.
	if err := r.confirm(ctx, before.top); err != nil {
		return err
	}

	for number := before.lowest(); number <= before.top; number++ {
		m.oldHeads = append(m.oldHeads, headName(number))
	}
	kept := d.names()
	for _, p := range before.pieces() {
		if !kept[p.Object] {
			m.garbage = append(m.garbage, p.Object)
		}
	}
	if d.Size > before.Size {
		m.lastClaim = r.now()
	}
	m.head = &head{manifest: d.manifest, top: d.Number, owner: r.writer, checksum: checksum(content)}
	m.confirmed = r.now()
	return nil
}

// createPiece takes a conflict for its own earlier try, since nobody else has that name.
func (r *Replica) createPiece(ctx context.Context, name string, content []byte) error {
	if err := r.store.Create(ctx, name, content); !errors.Is(err, store.ErrExists) {
		return err
	}
	return nil
}

func (r *Replica) confirm(ctx context.Context, number int64) error {
	there, err := r.store.Exists(ctx, headName(number))
	if err == nil && !there {
		return errUnconfirmed
	}
	return err
}

func (r *Replica) checkConditionsOnce(ctx context.Context) error {
	if r.memory.honoursConditions {
		return nil
	}
	err := checkConditions(ctx, r.store)
	r.memory.honoursConditions = err == nil
	return err
}

// collect deletes what the head that was just written has replaced. Heads go lowest first, and
// none before a lower one: [fence] and commit rely on that. What fails is tried again by tidy.
func (r *Replica) collect(ctx context.Context) {
	m := &r.memory
	m.undeleted = nil
	for _, names := range []*[]string{&m.oldHeads, &m.garbage} {
		for len(*names) > 0 {
			m.undeleted = r.store.Delete(ctx, (*names)[0])
			if m.undeleted != nil {
				return
			}
			*names = (*names)[1:]
		}
	}
}
