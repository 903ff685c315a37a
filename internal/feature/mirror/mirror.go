// Package mirror follows chosen domains from another registry. It trusts that
// registry with nothing: each claim is verified afresh.
//
// Each domain has a stored cursor into the source's listing by arrival. The cursor
// passes a claim only once it is durable here, or is set aside to be read again or
// reported. Reading a page twice is harmless.
package mirror

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/system/pause"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
	"github.com/mir-keyd/mir-keyd/registry"
)

// Mirror follows one registry.
type Mirror struct {
	Settings config.Mirror
	DB       *database.DB
	Registry *registry.Service
	Log      *slog.Logger
	// Now replaces the clock.
	Now func() time.Time

	// retriesFirst changes with each round, so that under a rate limit neither kind of page starves the other.
	retriesFirst bool
	// explain adds to a failure what the settings say about its cause.
	explain func(error) error
}

func (m *Mirror) now() time.Time {
	if m.Now == nil {
		return time.Now()
	}
	return m.Now()
}

// Run follows until ctx ends, in one process at a time.
func (m *Mirror) Run(ctx context.Context) {
	route, err := m.Settings.Access().Open()
	if err != nil {
		m.Log.Error("mirroring cannot start", "registry", m.Settings.URL, "error", err)
		return
	}
	m.explain = route.Explain
	source := route.Client(m.Settings.URL, time.Minute, 3)
	lockName := fmt.Sprint("mirror ", m.Settings.URL, m.Settings.Domains)
	m.DB.Lead(ctx, lockName, func(ctx context.Context) { m.keepFollowing(ctx, source) })
}

// keepFollowing catches up again and again until ctx ends. Of a run of failures, it logs only the first.
func (m *Mirror) keepFollowing(ctx context.Context, source *client.Client) {
	interval := m.Settings.Interval.Get()
	failures := 0
	for {
		wait := interval
		more, err := m.catchUp(ctx, source)
		if err != nil {
			failures++
			if failures == 1 && ctx.Err() == nil {
				m.Log.Warn("mirroring failed, and will be retried", "registry", m.Settings.URL, "error", err)
			}
			wait = pause.Backoff(failures, interval, max(interval, time.Minute))
			if refusal, ok := errors.AsType[*client.Error](err); ok {
				wait = max(wait, pause.RetryAfter(refusal.RetryAfter))
			}
		} else {
			failures = 0
		}
		if more && !isRateLimit(err) { // one domain's failure does not slow another's backlog
			wait = 0
		}

		if !pause.For(ctx, wait) {
			return
		}
	}
}

func isRateLimit(err error) bool {
	refusal, ok := errors.AsType[*client.Error](err)
	return ok && refusal.Status == http.StatusTooManyRequests
}

// catchUp gives each domain a turn, records in its status how that went, and reports whether
// any has more to read. A domain that fails does not hold up the others.
func (m *Mirror) catchUp(ctx context.Context, source *client.Client) (more bool, err error) {
	logKey, logErr := sourceLogKey(ctx, source)
	m.retriesFirst = !m.retriesFirst

	var failures []error
	for _, domain := range m.Settings.Domains {
		c, err := open(ctx, m.DB, Followed{Registry: m.Settings.URL, Domain: domain})
		if err != nil {
			return false, err
		}

		failure := logErr // without the log's key, no cursor can be trusted
		if failure == nil {
			var unfinished bool
			unfinished, failure = m.follow(ctx, source, &c, logKey)
			more = more || unfinished
		}
		if errors.Is(failure, errMoved) {
			continue
		}

		shown := ""
		if failure != nil {
			failure = m.explain(failure)
			shown = terminal.Excerpt(failure.Error())
		}
		if ctx.Err() == nil {
			failure = errors.Join(failure, c.saveFailure(ctx, m.DB, shown))
		}
		failures = append(failures, failure)
	}
	return more, errors.Join(failures...)
}

// pagesPerTurn bounds how long new claims, retries and other domains wait for each other.
const pagesPerTurn = 25

// follow reads some pages of new claims and some of retries, and reports whether either has more.
func (m *Mirror) follow(ctx context.Context, source *client.Client, c *cursor, logKey string) (more bool, err error) {
	if err := c.useLog(ctx, m.DB, logKey); err != nil {
		return false, err
	}
	steps := []func(context.Context, *client.Client, *cursor) (bool, error){m.copyPage, m.retryPage}
	if m.retriesFirst {
		slices.Reverse(steps)
	}
	for _, step := range steps {
		unfinished := true
		var failure error
		for pages := 0; unfinished && pages < pagesPerTurn; pages++ {
			unfinished, failure = step(ctx, source, c)
		}
		if isRateLimit(failure) {
			return false, failure
		}
		more = more || unfinished
		err = cmp.Or(err, failure)
	}
	return more, err
}

// sourceLogKey returns the key of the source's log, or "" for a registry that keeps none.
func sourceLogKey(ctx context.Context, source *client.Client) (string, error) {
	log, err := source.Log(ctx)
	if refusal, ok := errors.AsType[*client.Error](err); ok && refusal.Status == http.StatusNotFound {
		err = nil
	}
	return terminal.Excerpt(log.VerifierKey), err
}
