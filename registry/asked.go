package registry

import (
	"context"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/trail"
)

// asked is how many claims one asker has in a commit, and when the last of them arrived.
type asked struct{ claims, latest int64 }

func (c *commit) countAsker(asker trail.Asker, ingested int64) {
	c.asked[asker] = asked{claims: c.asked[asker].claims + 1, latest: ingested}
}

func saveAsked(ctx context.Context, tx *database.Tx, counts map[trail.Asker]asked) error {
	const upsert = `INSERT INTO asked (asker, claims, latest) VALUES (?, ?, ?)
		ON CONFLICT (asker) DO UPDATE SET claims = asked.claims + excluded.claims, latest = excluded.latest`
	for asker, count := range counts {
		if err := tx.Exec(ctx, upsert, int64(asker), count.claims, count.latest); err != nil {
			return err
		}
	}
	return nil
}
