package signer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/system/pause"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
	"github.com/mir-keyd/mir-keyd/registry"
)

// Forwarder sends the ledger to one other registry. It is a durable cursor over
// the sequence, so it adds no write to signing, and signing never waits for it.
type Forwarder struct {
	Settings config.Forward
	DB       *database.DB
	Ledger   *registry.Ledger
	Now      func() time.Time
}

const (
	pollInterval = 250 * time.Millisecond
	maxBackoff   = 30 * time.Second
	// maxRetryAfter keeps one wrong header from stopping delivery for days.
	maxRetryAfter = time.Hour
)

func (f *Forwarder) lockName() string { return "forward " + f.Settings.URL }

func (f *Forwarder) connect() (*remote, error) {
	token, err := config.Secret("forward.token", f.Settings.TokenFile, f.Settings.TokenEnv)
	return &remote{client: client.New(f.Settings.URL, client.Options{Token: token, Tries: 1}), batchSize: maxBatch}, err
}

// Run forwards until ctx ends, in one process at a time.
func (f *Forwarder) Run(ctx context.Context, log *slog.Logger) {
	log = log.With("registry", f.Settings.URL)
	to, err := f.connect()
	if err != nil {
		log.Error("forwarding cannot start", "error", err)
		return
	}
	f.DB.Lead(ctx, f.lockName(), func(ctx context.Context) {
		for failures, wait := 0, time.Duration(0); pause.For(ctx, wait); {
			done, err := f.step(ctx, to)
			if done.refused > 0 {
				log.Error(`claims were refused for good; see "mir-keyd forward list"`, "claims", done.refused)
			}
			switch {
			case ctx.Err() != nil:
			case err != nil:
				if failures++; failures == 1 && !isRateLimit(err) {
					log.Warn("forwarding failed, and will be retried", "error", err)
				}
				wait = max(pause.Backoff(failures, pollInterval, maxBackoff), retryAfter(err))
			case done.more:
				failures, wait = 0, 0
			default:
				failures, wait = 0, pollInterval
			}
		}
	})
}

// flushPatience is how long a command waits on a registry's rate limit.
const flushPatience = 2 * time.Minute

// Flush sends the backlog once, unless a daemon is doing so.
func (f *Forwarder) Flush(ctx context.Context) error {
	lock, err := f.DB.TryLock(ctx, f.lockName())
	if errors.Is(err, database.ErrLocked) {
		return nil
	} else if err != nil {
		return err
	}
	defer lock.Release()
	to, err := f.connect()
	refused, deadline := 0, time.Now().Add(flushPatience)
	for more := true; more && err == nil; {
		var done progress
		done, err = f.step(lock.Held, to)
		more, refused = done.more, refused+done.refused
		if wait := max(retryAfter(err), time.Second); isRateLimit(err) && time.Until(deadline) > wait && pause.For(ctx, wait) {
			more, err = true, nil
		}
	}
	if err == nil && refused > 0 {
		err = fmt.Errorf(`it refused %d claims; see "mir-keyd forward list"`, refused)
	}
	if err != nil {
		return fmt.Errorf("forwarding to %s: %w", f.Settings.URL, err)
	}
	return nil
}

type progress struct {
	more    bool
	refused int
}

// step sends one batch of retries and one of new claims.
func (f *Forwarder) step(ctx context.Context, to *remote) (done progress, err error) {
	var sent int64
	var failure string
	if _, err := database.Row(ctx, f.DB, "SELECT sent, failure FROM forwards WHERE url = ?", f.Settings.URL)(&sent, &failure); err != nil {
		return done, err
	}
	retries, err := f.dueRetries(ctx, to.batchSize/2+1) // new claims always get their share
	if err != nil {
		return done, err
	}
	fresh, err := f.Ledger.After(ctx, sent, to.batchSize)
	if err != nil || len(retries)+len(fresh) == 0 && failure == "" {
		return done, err
	}
	batch := slices.Concat(retries, fresh)
	answers, sendErr := to.send(ctx, batch, f.wants)
	if ctx.Err() != nil {
		return done, ctx.Err()
	}
	newFailure := ""
	if sendErr != nil && !isRateLimit(sendErr) {
		newFailure = terminal.Excerpt(sendErr.Error())
	}
	if len(answers) == 0 && newFailure == failure {
		return progress{more: sendErr == nil}, sendErr
	}
	// The cursor passes a claim in the transaction that sets it aside, so none is lost.
	err = f.DB.Write(ctx, func(tx *database.Tx) error {
		if now, err := database.Value[int64](ctx, tx, "SELECT sent FROM forwards WHERE url = ?", f.Settings.URL); err != nil || now != sent {
			return err // it was rewound meanwhile
		}
		for i, answer := range answers {
			forGood, err := f.settle(ctx, tx, batch[i].Seq, answer, i < len(retries))
			if err != nil {
				return err
			}
			if sent = max(sent, batch[i].Seq); forGood {
				done.refused++
			}
		}
		return tx.Exec(ctx, `INSERT INTO forwards (url, sent, failure) VALUES (?, ?, ?)
			ON CONFLICT (url) DO UPDATE SET sent = excluded.sent, failure = excluded.failure`, f.Settings.URL, sent, newFailure)
	})
	done.more = len(answers) < len(batch) || len(fresh) >= to.batchSize || len(retries) > to.batchSize/2
	return done, cmp.Or(err, sendErr)
}

// Rewind has the whole ledger sent again, for a registry that has lost claims.
func (f *Forwarder) Rewind(ctx context.Context) error {
	return f.DB.Write(ctx, func(tx *database.Tx) error {
		return cmp.Or(tx.Exec(ctx, "DELETE FROM forwards WHERE url = ?", f.Settings.URL), tx.Exec(ctx, "DELETE FROM refusals WHERE url = ?", f.Settings.URL))
	})
}

func (f *Forwarder) wants(record *registry.Record) bool {
	return record.Claim != nil && (len(f.Settings.Domains) == 0 || slices.Contains(f.Settings.Domains, record.Domain))
}
