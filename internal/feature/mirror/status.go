package mirror

import (
	"context"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/aside"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
)

// Status is how far one domain has been followed.
type Status struct {
	Registry string `json:"registry"`
	Domain   string `json:"domain"`
	// Skipped counts the claims that did not verify here. One under an unknown key counts while it is retried, too.
	Skipped  int64 `json:"skipped"`
	Retrying int64 `json:"retrying"`
	// Examples are the first few claims that are set aside.
	Examples []aside.Refusal `json:"examples"`
	Failure  string          `json:"failure"`

	// WaitingSince is when the oldest claim that is retried and not skipped was set aside, or zero.
	WaitingSince time.Time `json:"-"`
}

// Overdue reports whether a claim has gone without a verdict for too long.
func (s Status) Overdue() bool {
	return !s.WaitingSince.IsZero() && time.Since(s.WaitingSince) > aside.Overdue
}

// NeedsAttention reports whether someone should look at it. A skipped claim is no reason:
// it is another's, and nothing here can mend it.
func (s Status) NeedsAttention() bool { return s.Failure != "" || s.Overdue() }

// All returns each domain that the settings follow.
func All(mirrors []config.Mirror) (all []Followed) {
	for _, m := range mirrors {
		for _, domain := range m.Domains {
			all = append(all, Followed{Registry: m.URL, Domain: domain})
		}
	}
	return all
}

// Statuses returns the state of each domain that the settings follow.
func Statuses(ctx context.Context, db *database.DB, mirrors []config.Mirror) (statuses []Status, err error) {
	for _, f := range All(mirrors) {
		s, err := f.status(ctx, db)
		if err != nil {
			return nil, err
		}
		statuses = append(statuses, s)
	}
	return statuses, nil
}

func (f Followed) status(ctx context.Context, db *database.DB) (Status, error) {
	c, err := load(ctx, db, f)
	if err != nil {
		return Status{}, err
	}
	retrying, refused, err := f.setAside().Count(ctx, db)
	if err != nil {
		return Status{}, err
	}
	s := Status{Registry: f.Registry, Domain: f.Domain, Retrying: retrying, Failure: c.failure}

	const query = `SELECT COUNT(*), COALESCE(MIN(since), 0) FROM mirror_refusals
		WHERE url = ? AND domain = ? AND retry_at > 0 AND code <> ?`
	var undecided int64
	scan := database.Row(ctx, db, query, f.Registry, f.Domain, string(claim.KeyNotFound))
	if _, err := scan(&undecided, database.Time(&s.WaitingSince)); err != nil {
		return Status{}, err
	}
	s.Skipped = c.unlisted + refused + max(retrying-undecided, 0)

	s.Examples, err = f.Refusals(ctx, db, 3)
	return s, err
}

// Refusals returns up to limit claims that are set aside, those refused for good first.
func (f Followed) Refusals(ctx context.Context, db *database.DB, limit int) ([]aside.Refusal, error) {
	entries, err := f.setAside().Entries(ctx, db, limit)
	refusals := make([]aside.Refusal, len(entries))
	for i, entry := range entries {
		refusals[i] = entry.Refusal
		refusals[i].ClaimID = entry.Key
	}
	return refusals, err
}

// Retry has a claim that is set aside read again, or all if id is "". It returns how many.
func (f Followed) Retry(ctx context.Context, db *database.DB, id string) (changed int64, err error) {
	err = db.Write(ctx, func(tx *database.Tx) (err error) {
		changed, err = f.setAside().Retry(ctx, tx, id, time.Now())
		return err
	})
	return changed, err
}

// Drop stops listing a claim that is refused for good, or all if id is "". It returns how many.
// They still count as skipped.
func (f Followed) Drop(ctx context.Context, db *database.DB, id string) (changed int64, err error) {
	err = db.Write(ctx, func(tx *database.Tx) (err error) {
		changed, err = f.setAside().Drop(ctx, tx, id)
		if err != nil {
			return err
		}
		const update = "UPDATE mirrors SET skipped = skipped + ? WHERE url = ? AND domain = ?"
		return tx.Exec(ctx, update, changed, f.Registry, f.Domain)
	})
	return changed, err
}
