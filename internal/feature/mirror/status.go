package mirror

import (
	"context"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
)

// Status is how far one domain has been followed.
type Status struct {
	Registry string `json:"registry"`
	Domain   string `json:"domain"`
	// Skipped counts the claims that did not verify here.
	Skipped int64  `json:"skipped"`
	Failure string `json:"failure"`

	// logKey identifies the source's log, in which alone cursor has a meaning.
	logKey string
	cursor string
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
	const query = "SELECT log_key, position, skipped, failure FROM mirrors WHERE url = ? AND domain = ?"
	s := Status{Registry: url, Domain: domain}
	_, err := database.Row(ctx, db, query, url, domain)(&s.logKey, &s.cursor, &s.Skipped, &s.Failure)
	return s, err
}

// save replaces last with s. It does nothing if the stored cursor is no longer last's,
// so that a rewind is never undone.
func save(ctx context.Context, db *database.DB, s, last Status) error {
	const upsert = `INSERT INTO mirrors (url, domain, log_key, position, skipped, failure) VALUES (?, ?, ?, ?, ?, ?)
		ON CONFLICT (url, domain) DO UPDATE SET log_key = excluded.log_key, position = excluded.position,
		skipped = excluded.skipped, failure = excluded.failure WHERE mirrors.position = ?`
	_, err := db.Exec(ctx, upsert, s.Registry, s.Domain, s.logKey, s.cursor, s.Skipped, s.Failure, last.cursor)
	return err
}

// Rewind has every mirror start over, and returns how many did.
func Rewind(ctx context.Context, db *database.DB) (int64, error) {
	return db.Exec(ctx, "UPDATE mirrors SET position = '', skipped = 0")
}
