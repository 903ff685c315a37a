package signer

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/system/pause"
	"github.com/mir-keyd/mir-keyd/registry"
)

// Forwarder sends the ledger to one other registry. It is a durable cursor over
// the sequence, so it adds no write to signing, and signing never waits for it.
//
// A claim that the registry refuses is set aside, so that it cannot hold up those
// behind it. A failure that is not about one claim holds the cursor where it is.
type Forwarder struct {
	Settings config.Forward
	DB       *database.DB
	Ledger   *registry.Ledger
	Now      func() time.Time
}

const (
	pollInterval = 250 * time.Millisecond
	maxBackoff   = 30 * time.Second
	// flushPatience is how long a command waits on a registry's rate limit.
	flushPatience = 2 * time.Minute
	// A command bears this many faults in a row, and this long a pause after each, to learn if one claim causes them.
	flushFaults     = 6
	flushFaultPause = 2 * time.Second
)

func (f *Forwarder) lockName() string { return "forward " + f.Settings.URL }

func (f *Forwarder) connect() (*remote, error) {
	route, err := f.Settings.Access().Open()
	if err != nil {
		return nil, err
	}
	const tries = 1 // the forwarder does its own retrying
	registry := route.Client(f.Settings.URL, time.Minute, tries)
	return &remote{client: registry, route: route, now: f.Now, batchSize: maxBatch}, nil
}

// Run forwards until ctx ends, in one process at a time.
func (f *Forwarder) Run(ctx context.Context, log *slog.Logger) {
	log = log.With("registry", f.Settings.URL)
	to, err := f.connect()
	if err != nil {
		log.Error("forwarding cannot start", "error", err)
		return
	}
	f.DB.Lead(ctx, f.lockName(), func(ctx context.Context) { f.keepSending(ctx, to, log) })
}

// checkAndStep takes a step, after a look at the registry if one is due.
func (f *Forwarder) checkAndStep(ctx context.Context, to *remote, log *slog.Logger) (progress, error) {
	if f.Now().Sub(to.checked).Abs() >= checkInterval {
		if err := f.checkTarget(ctx, to, log); err != nil {
			return progress{}, err
		}
	}
	return f.step(ctx, to)
}

// keepSending takes steps until ctx ends. Of a run of failures, it logs only the first.
func (f *Forwarder) keepSending(ctx context.Context, to *remote, log *slog.Logger) {
	var failures int
	var wait time.Duration
	for pause.For(ctx, wait) {
		done, err := f.checkAndStep(ctx, to, log)
		if done.answered > 0 && isRateLimit(err) { // the registry works, and has said how long to wait
			failures = 0
		}
		if done.refused > 0 {
			log.Error(`claims were refused for good; see "mir-keyd forward list"`, "claims", done.refused)
		}

		switch {
		case ctx.Err() != nil:
			return
		case err != nil:
			failures++
			if failures == 1 && !isRateLimit(err) {
				log.Warn("forwarding failed, and will be retried", "error", err)
			}
			wait = max(pause.Backoff(failures, pollInterval, maxBackoff), retryAfter(err))
		case done.more:
			failures = 0
			wait = 0
		default:
			failures = 0
			wait = pollInterval
		}
	}
}

// Flush sends the backlog once, unless a daemon is doing so. If the registry turns out to have
// lost claims, it sends the whole ledger again, and says so through the default logger.
func (f *Forwarder) Flush(ctx context.Context) error {
	lock, err := f.DB.TryLock(ctx, f.lockName())
	if errors.Is(err, database.ErrLocked) {
		return nil
	}
	if err != nil {
		return err
	}
	defer lock.Release()

	if err := f.sendBacklog(ctx, lock); err != nil {
		return fmt.Errorf("forwarding to %s: %w", f.Settings.URL, err)
	}
	return nil
}

// sendBacklog takes steps until nothing is left. It waits out a rate limit, but no outage.
func (f *Forwarder) sendBacklog(ctx context.Context, lock *database.Lock) error {
	to, err := f.connect()
	if err != nil {
		return err
	}
	log := slog.With("registry", f.Settings.URL)

	deadline := time.Now().Add(flushPatience)
	var refused, faults int
	// The registry is checked once more at the end: the next run can miss only what it was seen to have.
	var unchecked, rechecked bool
	for {
		done, err := f.checkAndStep(lock.Held, to, log)
		refused += done.refused
		if done.answered > 0 {
			unchecked = !rechecked
		}
		if done.answered > 0 && faultOf(err) == nil {
			faults = 0
		}

		wait := retryAfter(err)
		switch {
		case isRateLimit(err):
			wait = max(wait, time.Second)
		case faultOf(err) != nil && faults < flushFaults && wait <= flushFaultPause:
			faults++
		case err != nil:
			return err
		case done.more:
			continue
		case unchecked:
			unchecked = false
			rechecked = true
			if err := f.checkTarget(lock.Held, to, log); !isRateLimit(err) && err != nil {
				return err
			}
			continue
		default:
			return refusedError(refused)
		}
		if time.Until(deadline) <= wait || !pause.For(ctx, wait) {
			return err
		}
	}
}

func refusedError(refused int) error {
	if refused > 0 {
		return fmt.Errorf(`it refused %d claims; see "mir-keyd forward list"`, refused)
	}
	return nil
}

// wants reports whether a record is to be sent to this registry.
func (f *Forwarder) wants(record *registry.Record) bool {
	if record.Claim == nil { // erased
		return false
	}
	return len(f.Settings.Domains) == 0 || slices.Contains(f.Settings.Domains, record.Domain)
}
