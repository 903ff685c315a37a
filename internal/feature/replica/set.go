package replica

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/system/pause"
	"github.com/mir-keyd/mir-keyd/internal/vault"
	"github.com/mir-keyd/mir-keyd/registry"
)

// Set is an installation's replicas. An empty one does nothing.
type Set []*Replica

// Open returns the replicas that the settings name. It makes no request, and has to come before this process writes.
func Open(ctx context.Context, c *config.Config, db *database.DB, secrets *vault.Vault, log *slog.Logger) (Set, error) {
	if len(c.Replicas) == 0 {
		return nil, nil
	}
	identity, err := registry.OpenLog(ctx, secrets, c.Hostname())
	if err != nil {
		return nil, err
	}
	of := &installation{
		db:        db,
		vault:     secrets,
		writer:    identity.VerifierKey,
		logOrigin: identity.Origin,
		settings:  &settingsFile{path: c.Path},
	}
	of.countChanges()
	if err := of.settings.load(); err != nil {
		return nil, err
	}

	set := make(Set, len(c.Replicas))
	for i, settings := range c.Replicas {
		set[i], err = newReplica(of, settings, log)
		if err != nil {
			return nil, err
		}
	}
	return set, nil
}

// Gate returns what a ledger has to wait for under these settings, or nil. The caller is about to put them in force.
func (s Set) Gate(ctx context.Context) (registry.Replica, error) {
	for _, r := range s {
		if err := r.noteAckMode(ctx); err != nil {
			return nil, err
		}
	}
	if len(s.waitedFor()) == 0 {
		return nil, nil
	}
	return s.waitedFor(), nil
}

func (s Set) waitedFor() gate {
	return gate(slices.DeleteFunc(slices.Clone(s), func(r *Replica) bool { return !r.acks }))
}

// Ready fails while a replica is down that claims have to wait for.
func (s Set) Ready(ctx context.Context) error { return s.waitedFor().Ready(ctx) }

// each runs work for all replicas at once, so that one that hangs delays no other.
func (s Set) each(work func(*Replica) error) error {
	failures := make([]error, len(s))
	var working sync.WaitGroup
	for i, r := range s {
		working.Go(func() {
			if err := work(r); err != nil {
				failures[i] = fmt.Errorf("replica %s: %w", r.url, err)
			}
		})
	}
	working.Wait()
	return errors.Join(failures...)
}

// Written reports whether this process has written anything that the replicas hold.
func (s Set) Written() bool { return len(s) > 0 && s[0].written.Load() }

// Sync brings every replica up to date.
func (s Set) Sync(ctx context.Context) error {
	return s.each(func(r *Replica) error { return r.sync(ctx, request{hurry: true}) })
}

// Flush is [Set.Sync], followed by the chores. After it, no replica holds an erased claim.
func (s Set) Flush(ctx context.Context) error {
	return s.each(func(r *Replica) error { return r.flush(ctx) })
}

// SyncWithin is [Set.Sync] for a command that must not hang with the store. It allows some more
// time for each claim that is waiting, as after a backfill.
func (s Set) SyncWithin(ctx context.Context, patience time.Duration) error {
	return s.each(func(r *Replica) error {
		status, err := r.status(ctx)
		if err != nil {
			return err
		}
		bounded, cancel := context.WithTimeout(ctx, patience+time.Duration(status.Behind)*time.Millisecond)
		defer cancel()
		err = r.sync(bounded, request{hurry: true})
		if errors.Is(err, context.DeadlineExceeded) { // behind another upload of this process
			return errNoAnswer
		}
		return err
	})
}

// tidyPatience is how long a command waits for another process's chores, or for a check.
const tidyPatience = 10 * time.Second

func (r *Replica) flush(ctx context.Context) error {
	if err := r.sync(ctx, request{hurry: true}); err != nil {
		return err
	}
	deadline := time.Now().Add(tidyPatience)
	for {
		err := r.tidy(ctx)
		if !errors.Is(err, database.ErrLocked) {
			return err
		}
		if time.Now().After(deadline) || !pause.For(ctx, 100*time.Millisecond) {
			return errors.New("another process is still at work on its segments, so it may hold erased claims")
		}
		if err := r.sync(ctx, request{}); err != nil {
			return err
		}
	}
}

// CheckIfDue reads and mends each replica that has not been read for a day. It is for installations without a daemon.
func (s Set) CheckIfDue(ctx context.Context) error {
	return s.each(func(r *Replica) error {
		if due, err := r.checkIsDue(ctx); !due {
			return err
		}
		report, err := r.mend(ctx)
		if err == nil && len(report.Faults) > 0 {
			return fmt.Errorf("it was damaged, and is mended now: %s", strings.Join(report.Faults, "; "))
		}
		return err
	})
}
