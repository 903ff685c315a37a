package erasure

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net/http"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/system/pause"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/signer"
)

// Sender delivers the requests that are queued for one forwarder's registry. It is for one goroutine.
type Sender struct {
	forwarder *signer.Forwarder
	keys      *keystore.Store

	// route is opened for the first request.
	route *config.Route
	// reviewed is when review last ran.
	reviewed time.Time
}

// NewSender returns a sender that uses the forwarder's settings, database and clock.
func NewSender(forwarder *signer.Forwarder, keys *keystore.Store) *Sender {
	return &Sender{forwarder: forwarder, keys: keys}
}

const (
	pollInterval   = time.Second
	maxBackoff     = 30 * time.Second
	reviewInterval = 30 * time.Second
	// flushPatience is how long a command waits on a registry's rate limit.
	flushPatience = 2 * time.Minute
)

// Run sends until ctx ends. Of a run of failures, it logs only the first.
func (s *Sender) Run(ctx context.Context, log *slog.Logger) {
	log = log.With("registry", s.forwarder.Settings.URL)
	var failures int
	for wait := time.Duration(0); pause.For(ctx, wait); {
		refused, err := s.round(ctx, database.Micros(s.forwarder.Now()))
		if refused > 0 {
			log.Error(`requests for erasure were refused; see "mir-keyd erasure list"`, "requests", refused)
		}
		if err == nil || isRateLimit(err) {
			failures = 0
		} else {
			failures++
		}
		if failures == 1 && ctx.Err() == nil {
			log.Warn("passing on an erasure failed, and will be retried", "error", err)
		}
		wait = max(pause.Backoff(failures, pollInterval, maxBackoff), pause.RetryAfter(answerOf(err).RetryAfter))
	}
}

// Flush tries each queued request now, unless another process is doing so. It waits out a rate limit, but no outage.
func (s *Sender) Flush(ctx context.Context) error {
	deadline := time.Now().Add(flushPatience)
	began := database.Micros(s.forwarder.Now())
	refused, err := s.round(ctx, math.MaxInt64)
	for isRateLimit(err) {
		wait := max(answerOf(err).RetryAfter, time.Second)
		if time.Until(deadline) <= wait || !pause.For(ctx, wait) {
			break
		}
		var more int
		more, err = s.round(ctx, began-1) // without those that have just been tried
		refused += more
	}

	url := s.forwarder.Settings.URL
	switch {
	case err != nil:
		return fmt.Errorf(`passing on an erasure to %s: %w; it stays queued for the daemon or "mir-keyd sync"`,
			url, err)
	case refused > 0:
		return fmt.Errorf(`%s refused a request for erasure; see "mir-keyd erasure list"`, url)
	}
	return nil
}

func isRateLimit(err error) bool { return statusOf(err) == http.StatusTooManyRequests }

// queuedRequest is a request that is yet to be sent.
type queuedRequest struct {
	id     int64
	domain string
	at     time.Time
}

// due returns what is to be tried by a time in microseconds. Those that were tried come last, so none blocks the rest.
func (s *Sender) due(ctx context.Context, by int64) ([]queuedRequest, error) {
	const query = `SELECT d.id, o.domain, o.at FROM erasure_deliveries d JOIN erasure_outbox o ON o.id = d.id
		WHERE d.state = 'queued' AND d.retry_at <= ? AND o.url = ? ORDER BY d.retry_at, d.id`
	return database.All(ctx, s.forwarder.DB, func(rows *sql.Rows, q *queuedRequest) error {
		return rows.Scan(&q.id, &q.domain, database.Time(&q.at))
	}, query, by, s.forwarder.Settings.URL)
}

// round tries the requests that are due, and counts those that are refused for good.
func (s *Sender) round(ctx context.Context, by int64) (refused int, err error) {
	if err := s.review(ctx); err != nil {
		return 0, err
	}
	if due, err := s.due(ctx, by); err != nil || len(due) == 0 {
		return 0, err
	}
	lock, err := s.forwarder.DB.TryLock(ctx, "erasure "+s.forwarder.Settings.URL)
	if errors.Is(err, database.ErrLocked) {
		return 0, nil
	}
	if err != nil {
		return 0, err
	}
	defer lock.Release()
	due, err := s.due(lock.Held, by) // the last holder may have sent some
	if err != nil {
		return 0, err
	}

	var firstFailure error
	failedDomains := map[string]bool{}
	for _, q := range due {
		if failedDomains[q.domain] {
			continue
		}
		state, err := s.deliver(lock.Held, q)
		if state == Refused {
			refused++
		}
		if err != nil && !isAboutTheKey(err) {
			return refused, err
		}
		failedDomains[q.domain] = err != nil
		firstFailure = cmp.Or(firstFailure, err)
	}
	return refused, firstFailure
}

// review queues again what a restore has undone, here or at the registry.
func (s *Sender) review(ctx context.Context) error {
	f := s.forwarder
	now := f.Now()
	if now.Sub(s.reviewed).Abs() < reviewInterval {
		return nil
	}
	used, err := database.Value[bool](ctx, f.DB, "SELECT 1 FROM erasure_outbox LIMIT 1")
	if err != nil || !used {
		return err
	}
	status, err := f.Status(ctx)
	if err != nil {
		return err
	}

	const query = "SELECT o.id FROM " + outgoing +
		" WHERE o.url = ? AND (d.id IS NULL OR d.state = 'delivered' AND d.tried < ?)"
	undone, err := database.All(ctx, f.DB, database.Column[int64], query,
		f.Settings.URL, database.OptionalMicros(status.RestoredAt))
	if err == nil && len(undone) > 0 {
		err = f.DB.Write(ctx, func(tx *database.Tx) error {
			for _, id := range undone {
				if err := setState(ctx, tx, id, Queued); err != nil {
					return err
				}
			}
			return nil
		})
	}
	if err == nil {
		s.reviewed = now
	}
	return err
}
