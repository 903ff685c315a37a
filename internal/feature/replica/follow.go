package replica

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/system/pause"
)

const (
	syncInterval = time.Second
	maxBackoff   = 5 * time.Second
	// A listing finds a fence, an outage and missing objects even while nothing is written.
	listInterval  = time.Minute
	checkInterval = 24 * time.Hour
	// retryInterval spaces chores and checks that fail, as each may move megabytes.
	retryInterval = time.Minute
)

// Follow keeps the replicas up to date, tidy and checked, until ctx ends. With checkNow,
// the first check does not wait until one is due.
func (s Set) Follow(ctx context.Context, checkNow bool) {
	var jobs sync.WaitGroup
	for _, r := range s {
		jobs.Go(func() { r.keepUploading(ctx) })
		jobs.Go(func() { r.keepTidying(ctx) })
		check := func(ctx context.Context) { r.keepChecking(ctx, checkNow) }
		jobs.Go(func() { r.db.Lead(ctx, "replica check "+r.url, check) })
	}
	jobs.Wait()
}

// keepUploading logs only the first of a run of failures, and being fenced off.
func (r *Replica) keepUploading(ctx context.Context) {
	defer r.following.Store(false)
	failures := 0
	wasFenced := false
	listed := r.now()
	for wait := time.Duration(0); pause.For(ctx, wait); {
		if r.now().Sub(listed) > listInterval {
			listed = r.now()
			r.forget(ctx)
		}
		err := r.sync(ctx, request{probe: true})
		r.following.Store(true)
		switch {
		case ctx.Err() != nil:
		case err != nil:
			failures++
			if failures == 1 || r.fenced.Load() && !wasFenced {
				r.log.Error("the replica cannot be written", "error", err)
			}
			wait = pause.Backoff(failures, syncInterval/4, maxBackoff)
		default:
			if failures > 0 {
				r.log.Info("the replica is up to date again")
			}
			failures = 0
			wait = syncInterval
		}
		wasFenced = r.fenced.Load()
	}
}

func (r *Replica) keepTidying(ctx context.Context) {
	failures := 0
	for wait := syncInterval; pause.For(ctx, wait); {
		wait = syncInterval
		if !r.working.Load() {
			continue
		}
		err := r.tidy(ctx)
		if err == nil || errors.Is(err, database.ErrLocked) || ctx.Err() != nil {
			failures = 0
			continue
		}
		failures++
		if failures == 1 {
			r.log.Error("the replica cannot be tidied", "error", err)
		}
		wait = pause.Backoff(failures, syncInterval, retryInterval)
	}
}

// keepChecking reads the whole replica daily. What it finds is mended by the other two.
func (r *Replica) keepChecking(ctx context.Context, now bool) {
	for wait := time.Duration(0); pause.For(ctx, wait); {
		wait = syncInterval / 4
		if !r.working.Load() {
			continue
		}
		wait = retryInterval
		due, err := r.checkIsDue(ctx)
		if due || now {
			_, err = r.Check(ctx, nil)
		}
		now = now && err != nil
		if err != nil && ctx.Err() == nil {
			r.log.Warn("the replica could not be checked", "error", err)
		}
	}
}

func (r *Replica) checkIsDue(ctx context.Context) (bool, error) {
	rec, err := r.load(ctx, r.db)
	return err == nil && r.now().Sub(rec.Checked).Abs() >= checkInterval, err
}
