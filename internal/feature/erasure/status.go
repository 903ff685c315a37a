package erasure

import (
	"context"
	"database/sql"
	"fmt"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/aside"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
)

// Status returns notes, and warnings of what needs attention. Only notes hold counts, so that a
// warning reads the same for as long as its cause lasts.
func Status(
	ctx context.Context, q database.Querier, c *config.Config, now time.Time,
) (notes, warnings []string, err error) {
	waiting, err := database.Value[int64](ctx, q, "SELECT COUNT(*) FROM erasure_inbox WHERE state = 'waiting'")
	if err != nil {
		return nil, nil, err
	}
	if waiting > 0 {
		notes = append(notes, fmt.Sprintf("requests for erasure received: %d waiting", waiting))
		warnings = append(warnings, `requests for erasure wait for your decision; `+
			`see "mir-keyd erasure list", then "erasure honour" or "erasure decline"`)
	}

	const query = `SELECT o.url, COUNT(*), COUNT(CASE WHEN d.state = 'refused' THEN 1 END),
		COALESCE(MIN(CASE WHEN d.tried > 0 THEN NULL ELSE o.at END), 0),
		COALESCE(MAX(CASE WHEN d.failing = 1 OR d.state = 'refused' THEN d.detail END), '')
		FROM ` + outgoing + " WHERE d.id IS NULL OR d.state IN ('queued', 'refused') GROUP BY o.url ORDER BY o.url"
	backlogs, err := database.All(ctx, q, func(rows *sql.Rows, b *backlog) error {
		return rows.Scan(&b.url, &b.open, &b.refused, database.Time(&b.untriedSince), &b.failure)
	}, query)
	for _, b := range backlogs {
		notes = append(notes,
			fmt.Sprintf("requests for erasure to %s: %d queued, %d refused", b.url, b.open-b.refused, b.refused))
		if warning := b.warning(c, now); warning != "" {
			warnings = append(warnings, warning)
		}
	}
	return notes, warnings, err
}

// backlog is the open requests to one registry.
type backlog struct {
	url           string
	open, refused int64
	untriedSince  time.Time
	// failure is that of one of them.
	failure string
}

func (b backlog) warning(c *config.Config, now time.Time) string {
	const advice = `see "mir-keyd erasure list", then "erasure retry" or "erasure drop"`
	switch {
	case !slices.ContainsFunc(c.Forwards, func(f config.Forward) bool { return f.URL == b.url }):
		return fmt.Sprintf(`requests for erasure cannot go to %s, as no [[forward]] has that url; `+
			`put it back, or run "mir-keyd erasure drop"`, b.url)
	case b.failure != "":
		return fmt.Sprintf("%s has not taken a request for erasure: %s; %s", b.url, b.failure, advice)
	case !b.untriedSince.IsZero() && now.Sub(b.untriedSince) > aside.Overdue:
		return fmt.Sprintf(`requests for erasure to %s have waited for over an hour; `+
			`start the daemon, or run "mir-keyd sync"`, b.url)
	}
	return ""
}
