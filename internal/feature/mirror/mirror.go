// Package mirror follows chosen domains from another registry. It trusts that
// registry with nothing: each claim is verified afresh.
//
// Each domain has a stored cursor into the source's listing by arrival. The cursor
// passes a claim only once it is durable here, or has been rejected here. It never
// passes one that could not be checked. Reading a page twice is harmless.
package mirror

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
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

	// explain, if set, adds to a failure what the settings say about its cause.
	explain func(error) error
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
		if err := m.catchUp(ctx, source); err != nil {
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

		if !pause.For(ctx, wait) {
			return
		}
	}
}

// catchUp copies what is new of each domain, and records in its status how that went.
// A domain that fails does not hold up the others.
func (m *Mirror) catchUp(ctx context.Context, source *client.Client) error {
	logKey, logErr := sourceLogKey(ctx, source)

	var failures []error
	for _, domain := range m.Settings.Domains {
		saved, err := load(ctx, m.DB, m.Settings.URL, domain)
		if err != nil {
			return err
		}
		s := saved

		failure := logErr // without the log's key, no cursor can be trusted
		if failure == nil {
			s.useLog(logKey)
			failure = m.copyPages(ctx, source, &s, &saved)
		}

		if m.explain != nil {
			failure = m.explain(failure)
		}
		s.Failure = ""
		if failure != nil {
			s.Failure = terminal.Excerpt(failure.Error())
		}
		if s != saved && ctx.Err() == nil {
			failure = errors.Join(failure, save(ctx, m.DB, s, saved))
		}
		failures = append(failures, failure)
	}
	return errors.Join(failures...)
}

// sourceLogKey returns the key of the source's log, or "" for a registry that keeps none.
func sourceLogKey(ctx context.Context, source *client.Client) (string, error) {
	log, err := source.Log(ctx)
	if refusal, ok := errors.AsType[*client.Error](err); ok && refusal.Status == http.StatusNotFound {
		err = nil
	}
	return terminal.Excerpt(log.VerifierKey), err
}

// useLog starts over if the source has another log than before: it was restored, and
// its sequence may differ.
func (s *Status) useLog(key string) {
	if s.logKey != key {
		s.logKey = key
		s.cursor = ""
		s.Skipped = 0
	}
}

// copyPages advances s to the end of the listing. It saves s between pages, and keeps
// in saved what it last tried to save. Saving after the last page is left to the caller.
func (m *Mirror) copyPages(ctx context.Context, source *client.Client, s, saved *Status) error {
	for {
		more, err := m.copyPage(ctx, source, s)
		if err != nil || !more {
			return err
		}
		err = save(ctx, m.DB, *s, *saved)
		*saved = *s
		if err != nil {
			return err
		}
	}
}
