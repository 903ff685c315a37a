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
)

func (f *Forwarder) lockName() string { return "forward " + f.Settings.URL }

func (f *Forwarder) connect() (*remote, error) {
	route, err := f.Settings.Access().Open()
	if err != nil {
		return nil, err
	}
	const tries = 1 // the forwarder does its own retrying
	return &remote{client: route.Client(f.Settings.URL, time.Minute, tries), route: route, batchSize: maxBatch}, nil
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

// keepSending takes steps until ctx ends. Of a run of failures, it logs only the first.
func (f *Forwarder) keepSending(ctx context.Context, to *remote, log *slog.Logger) {
	var failures int
	var wait time.Duration
	for pause.For(ctx, wait) {
		done, err := f.step(ctx, to)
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

// Flush sends the backlog once, unless a daemon is doing so.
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

// sendBacklog takes steps until nothing is left. It waits out a rate limit, but no other failure.
func (f *Forwarder) sendBacklog(ctx context.Context, lock *database.Lock) error {
	to, err := f.connect()
	if err != nil {
		return err
	}

	deadline := time.Now().Add(flushPatience)
	refused := 0
	for {
		done, err := f.step(lock.Held, to)
		refused += done.refused
		if isRateLimit(err) {
			wait := max(retryAfter(err), time.Second)
			if time.Until(deadline) <= wait || !pause.For(ctx, wait) {
				return err
			}
			continue
		}
		if err != nil {
			return err
		}
		if !done.more {
			break
		}
	}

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
