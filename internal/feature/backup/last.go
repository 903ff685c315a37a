package backup

import (
	"context"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/audit"
	"github.com/mir-keyd/mir-keyd/internal/database"
)

// NoteTaken records that a backup has been written whole, to place.
func NoteTaken(ctx context.Context, db *database.DB, taken time.Time, place string) error {
	const upsert = `INSERT INTO last_backup (id, taken) VALUES (1, ?)
		ON CONFLICT (id) DO UPDATE SET taken = excluded.taken`
	change := audit.Change{Action: "backup.taken", Detail: "to " + place}
	return db.Write(ctx, func(tx *database.Tx) error {
		if _, err := audit.Note(ctx, tx, taken, change); err != nil {
			return err
		}
		return tx.Exec(ctx, upsert, database.Micros(taken))
	})
}

// LastTaken returns the time of the last backup, or the zero time.
func LastTaken(ctx context.Context, db *database.DB) (taken time.Time, err error) {
	_, err = database.Row(ctx, db, "SELECT taken FROM last_backup")(database.Time(&taken))
	return taken, err
}
