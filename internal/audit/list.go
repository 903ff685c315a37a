package audit

import (
	"context"
	"database/sql"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// Entry is a change as it was recorded.
type Entry struct {
	ID int64     `json:"id"`
	At time.Time `json:"at"`
	// User is "unknown" for a change that is older than the list.
	User string `json:"user"`
	Change
}

// Filter narrows the list. Its zero value leaves it whole.
type Filter struct {
	// Domain leaves out the changes to other domains, but not those to the whole installation.
	Domain string
	// Since is inclusive.
	Since time.Time
}

const pageSize = 500

// Each passes on the entries, oldest first. It reads a page at a time, so a slow reader holds no transaction open.
func Each(ctx context.Context, q database.Querier, filter Filter, use func(Entry) error) error {
	const query = `SELECT id, at, local_user, action, domain, detail FROM audit
		WHERE (at, id) > (?, ?) AND (? = '' OR domain IN ('', ?)) ORDER BY at, id LIMIT ?`
	scan := func(rows *sql.Rows, e *Entry) error {
		return rows.Scan(&e.ID, database.Time(&e.At), &e.User, &e.Action, &e.Domain, &e.Detail)
	}
	last := Entry{At: filter.Since}
	for {
		page, err := database.All(ctx, q, scan, query,
			database.Micros(last.At), last.ID, filter.Domain, filter.Domain, pageSize)
		if err != nil {
			return err
		}
		for _, entry := range page {
			if err := use(entry); err != nil {
				return err
			}
			last = entry
		}
		if len(page) < pageSize {
			return nil
		}
	}
}
