// Package mirror follows chosen domains from another registry. It trusts that
// registry with nothing: each claim is verified afresh.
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

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/system/pause"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
	"github.com/mir-keyd/mir-keyd/registry"
)

// Status is how far one domain has been followed.
type Status struct {
	Registry string `json:"registry"`
	Domain   string `json:"domain"`
	// Skipped counts the claims that did not verify here.
	Skipped int64  `json:"skipped"`
	Failure string `json:"failure"`

	logKey, cursor string
}

// NeedsAttention reports whether someone should look at it.
func (s Status) NeedsAttention() bool { return s.Failure != "" }

// Statuses returns the state of each domain that the settings follow.
func Statuses(ctx context.Context, db *database.DB, mirrors []config.Mirror) (statuses []Status, err error) {
	for _, m := range mirrors {
		for _, domain := range m.Domains {
			s, err := load(ctx, db, m.URL, domain)
			if err != nil {
				return nil, err
			}
			statuses = append(statuses, s)
		}
	}
	return statuses, nil
}

func load(ctx context.Context, db *database.DB, url, domain string) (Status, error) {
	s := Status{Registry: url, Domain: domain}
	_, err := database.Row(ctx, db, "SELECT log_key, position, skipped, failure FROM mirrors WHERE url = ? AND domain = ?", url, domain)(
		&s.logKey, &s.cursor, &s.Skipped, &s.Failure)
	return s, err
}

// Mirror follows one registry.
type Mirror struct {
	Settings config.Mirror
	DB       *database.DB
	Registry *registry.Service
	Log      *slog.Logger
}

// Run follows until ctx ends, in one process at a time.
func (m *Mirror) Run(ctx context.Context) {
	token, err := config.Secret("mirror.token", m.Settings.TokenFile, m.Settings.TokenEnv)
	if err != nil {
		m.Log.Error("mirroring cannot start", "registry", m.Settings.URL, "error", err)
		return
	}
	source, interval := client.New(m.Settings.URL, client.Options{Token: token, Tries: 3}), m.Settings.Interval.Get()
	m.DB.Lead(ctx, fmt.Sprint("mirror ", m.Settings.URL, m.Settings.Domains), func(ctx context.Context) {
		for failures := 0; ; {
			wait, err := interval, m.round(ctx, source)
			if failures++; err == nil {
				failures = 0
			} else if wait = pause.Backoff(failures, interval, max(interval, time.Minute)); failures == 1 && ctx.Err() == nil {
				m.Log.Warn("mirroring failed, and will be retried", "registry", m.Settings.URL, "error", err)
			}
			if refusal, ok := errors.AsType[*client.Error](err); ok {
				wait = max(wait, min(refusal.RetryAfter, time.Hour))
			}
			if !pause.For(ctx, wait) {
				return
			}
		}
	})
}

// round catches up on each domain. One that fails does not hold up the others.
func (m *Mirror) round(ctx context.Context, source *client.Client) error {
	log, logErr := source.Log(ctx)
	if refusal, ok := errors.AsType[*client.Error](logErr); ok && refusal.Status == http.StatusNotFound {
		logErr = nil
	}
	var failures []error
	for _, domain := range m.Settings.Domains {
		s, err := load(ctx, m.DB, m.Settings.URL, domain)
		if err != nil {
			return err
		}
		saved := s
		for more := logErr == nil; more; {
			if key := terminal.Excerpt(log.VerifierKey); s.logKey != key { // it was restored, and its sequence may differ
				s.logKey, s.cursor, s.Skipped = key, "", 0
			}
			if more, err = m.page(ctx, source, &s); more {
				err, saved = m.save(ctx, s, saved), s
				more = err == nil
			}
		}
		if s.Failure, err = "", cmp.Or(logErr, err); err != nil {
			s.Failure = terminal.Excerpt(err.Error())
		}
		if s != saved && ctx.Err() == nil {
			err = errors.Join(err, m.save(ctx, s, saved))
		}
		failures = append(failures, err)
	}
	return errors.Join(failures...)
}

// Rewind has every mirror start over, and returns how many did.
func Rewind(ctx context.Context, db *database.DB) (int64, error) {
	return db.Exec(ctx, "UPDATE mirrors SET position = '', skipped = 0")
}

// save does nothing if the cursor was rewound since it was last saved.
func (m *Mirror) save(ctx context.Context, s, last Status) error {
	_, err := m.DB.Exec(ctx, `INSERT INTO mirrors (url, domain, log_key, position, skipped, failure) VALUES (?, ?, ?, ?, ?, ?)
		ON CONFLICT (url, domain) DO UPDATE SET log_key = excluded.log_key, position = excluded.position,
		skipped = excluded.skipped, failure = excluded.failure WHERE mirrors.position = ?`,
		s.Registry, s.Domain, s.logKey, s.cursor, s.Skipped, s.Failure, last.cursor)
	return err
}

// secondLook outlasts the verifier's pause between lookups of one domain.
const secondLook = 4 * time.Second

// page stores the next page, and moves the cursor only once that is durable.
func (m *Mirror) page(ctx context.Context, source *client.Client, s *Status) (more bool, err error) {
	page, err := source.Page(ctx, client.Query{Domain: s.Domain, Order: client.ByArrival, Cursor: s.cursor})
	if err != nil {
		return false, err
	}
	texts := make([]jsontext.Value, len(page.Records))
	for i, record := range page.Records {
		texts[i] = jsontext.Value(record.Claim)
	}
	ingest := func() ([]registry.Outcome, error) {
		return m.Registry.Ingest(ctx, texts, func(domain string) bool { return domain == s.Domain })
	}
	outcomes, err := ingest()
	keyIsNew := func(o registry.Outcome) bool {
		return o.Err != nil && httpapi.Public(o.Err).Code == string(claim.KeyNotFound)
	}
	if slices.ContainsFunc(outcomes, keyIsNew) {
		pause.For(ctx, secondLook)
		outcomes, err = ingest()
	}
	var skipped int64
	for i, outcome := range outcomes {
		switch refusal := httpapi.Public(outcome.Err); {
		case outcome.Err == nil || refusal.Status == http.StatusGone:
		case refusal.Status == http.StatusServiceUnavailable, refusal.Code == string(claim.ClaimExpired): // or our clock is behind
			return false, outcome.Err
		case page.Pagination.Cursor != "":
			skipped++
			m.Log.Warn("skipped a mirrored claim", "registry", s.Registry, "claim", terminal.Excerpt(page.Records[i].ClaimID), "error", outcome.Err)
		}
	}
	if err = cmp.Or(err, ctx.Err()); err != nil || page.Pagination.Cursor == "" {
		return false, err
	}
	s.cursor, s.Skipped = page.Pagination.Cursor, s.Skipped+skipped
	return page.Pagination.HasMore, nil
}
