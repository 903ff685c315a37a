package mirror

import (
	"context"
	"errors"

	"github.com/mir-keyd/mir-keyd/internal/aside"
	"github.com/mir-keyd/mir-keyd/internal/database"
)

// Followed is one domain at one registry.
type Followed struct{ Registry, Domain string }

func (f Followed) setAside() aside.List[string] { return aside.OfMirror(f.Registry, f.Domain) }

// cursor is the stored state of following it.
type cursor struct {
	Followed
	stored bool
	// logKey identifies the source's log, in which alone position has a meaning.
	logKey   string
	position string
	// unlisted counts the skipped claims that the list of those set aside does not have.
	unlisted int64
	failure  string
	rewinds  int64
}

func load(ctx context.Context, q database.Querier, f Followed) (c cursor, err error) {
	const query = "SELECT log_key, position, skipped, failure, rewinds FROM mirrors WHERE url = ? AND domain = ?"
	c.Followed = f
	scan := database.Row(ctx, q, query, f.Registry, f.Domain)
	c.stored, err = scan(&c.logKey, &c.position, &c.unlisted, &c.failure, &c.rewinds)
	return c, err
}

// open loads a cursor, and stores it if it is new, so that a rewind during its first step leaves a trace.
func open(ctx context.Context, db *database.DB, f Followed) (cursor, error) {
	c, err := load(ctx, db, f)
	if err == nil && !c.stored {
		const create = `INSERT INTO mirrors (url, domain, log_key, position, skipped, failure)
			VALUES (?, ?, '', '', 0, '') ON CONFLICT (url, domain) DO NOTHING`
		_, err = db.Exec(ctx, create, f.Registry, f.Domain)
	}
	return c, err
}

var errMoved = errors.New("the cursor was moved meanwhile")

// write runs change in a transaction. It fails with errMoved if the stored cursor is
// no longer c, so that a rewind is never undone.
func (c *cursor) write(ctx context.Context, db *database.DB, change func(*database.Tx) error) error {
	return db.Write(ctx, func(tx *database.Tx) error {
		now, err := load(ctx, tx, c.Followed)
		if err != nil {
			return err
		}
		if now.rewinds != c.rewinds || now.position != c.position {
			return errMoved
		}
		return change(tx)
	})
}

// useLog starts over if the source has another log than before: it was restored, and
// its sequence may differ.
func (c *cursor) useLog(ctx context.Context, db *database.DB, key string) error {
	if c.logKey == key {
		return nil
	}
	err := c.write(ctx, db, func(tx *database.Tx) error {
		const update = "UPDATE mirrors SET log_key = ?, position = '', skipped = 0 WHERE url = ? AND domain = ?"
		if err := tx.Exec(ctx, update, key, c.Registry, c.Domain); err != nil {
			return err
		}
		return c.setAside().Clear(ctx, tx)
	})
	if err == nil {
		c.logKey = key
		c.position = ""
	}
	return err
}

// saveFailure is a write of its own, so that it can tell of another that failed.
func (c *cursor) saveFailure(ctx context.Context, db *database.DB, failure string) error {
	if failure == c.failure {
		return nil
	}
	_, err := db.Exec(ctx, "UPDATE mirrors SET failure = ? WHERE url = ? AND domain = ?", failure, c.Registry, c.Domain)
	return err
}

// Rewind has every mirror start over, and returns how many did.
func Rewind(ctx context.Context, db *database.DB) (rewound int64, err error) {
	err = db.Write(ctx, func(tx *database.Tx) (err error) {
		rewound, err = tx.Change(ctx, "UPDATE mirrors SET position = '', skipped = 0, rewinds = rewinds + 1")
		if err != nil {
			return err
		}
		return tx.Exec(ctx, "DELETE FROM mirror_refusals")
	})
	return rewound, err
}
