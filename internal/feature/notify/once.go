package notify

import (
	"context"
	"errors"
	"fmt"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// This file is the work of a command, which leaves to a daemon whatever that holds the lock for.

// watchLock is held by the one process that decides which problems there are, so that none contradicts another.
const watchLock = "notify watch"

// Flush tells of rotations and revocations, and sends what is waiting. It tries each target once.
func (n *Notifier) Flush(ctx context.Context) error {
	if err := n.collectEvents(ctx); err != nil {
		return err
	}
	return n.eachTarget(func(t *target) error { return n.flush(ctx, t) })
}

// Report is [Notifier.Flush] for a command that has looked at the installation. It ends with the heartbeat.
func (n *Notifier) Report(ctx context.Context, look Look) error {
	if err := n.recordOnce(ctx, look); err != nil {
		if ctx.Err() != nil {
			return err
		}
		return errors.Join(err, n.TellOutage(ctx, err))
	}
	err := n.eachTarget(func(t *target) error {
		err := n.unlessLocked(ctx, t.lockName(), func(held context.Context) error {
			return t.blame(n.outageOf(t).tell(held, nil))
		})
		if err != nil {
			return err
		}
		return n.flush(ctx, t)
	})
	if err != nil || !look.Well {
		return err
	}
	return n.beat(ctx)
}

func (n *Notifier) recordOnce(ctx context.Context, look Look) error {
	if len(n.targets) == 0 {
		return nil
	}
	if err := n.Enrol(ctx); err != nil {
		return err
	}
	if err := n.collectEvents(ctx); err != nil {
		return err
	}
	return n.unlessLocked(ctx, watchLock, func(held context.Context) error { return n.judge(held, look, 0) })
}

// flush looks again after letting go of the lock, for a message whose maker found it taken.
func (n *Notifier) flush(ctx context.Context, t *target) error {
	for drained := true; drained; {
		m, _, err := n.next(ctx, t)
		if err != nil || m == nil {
			return t.blame(err)
		}
		drained = false
		err = n.unlessLocked(ctx, t.lockName(), func(held context.Context) error {
			drained = true
			return n.drain(held, t)
		})
		if err != nil {
			return fmt.Errorf(`%w; the daemon or the next "mir-keyd sync" tries again`, t.blame(err))
		}
	}
	return nil
}

func (n *Notifier) unlessLocked(ctx context.Context, name string, job func(held context.Context) error) error {
	lock, err := n.db.TryLock(ctx, name)
	if errors.Is(err, database.ErrLocked) {
		return nil
	}
	if err != nil {
		return err
	}
	defer lock.Release()
	return job(lock.Held)
}
