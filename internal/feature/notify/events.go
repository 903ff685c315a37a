package notify

import (
	"context"
	"database/sql"
	"fmt"
	"slices"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/keystore"
)

// untoldEvents returns the cursor in the keys' history, and where that history ends.
func untoldEvents(ctx context.Context, q database.Querier) (cursor, last int64, err error) {
	const query = "SELECT event, (SELECT COALESCE(MAX(id), 0) FROM key_events) FROM notify_cursor"
	_, err = database.Row(ctx, q, query)(&cursor, &last)
	return cursor, last, err
}

// collectEvents makes messages of the rotations and revocations since the cursor, whichever process made them.
func (n *Notifier) collectEvents(ctx context.Context) error {
	if cursor, last, err := untoldEvents(ctx, n.db); err != nil || cursor == last {
		return err
	}
	return n.db.Write(ctx, func(tx *database.Tx) error {
		cursor, last, err := untoldEvents(ctx, tx)
		if err != nil {
			return err
		}
		scan := func(rows *sql.Rows, e *keystore.Event) error {
			return rows.Scan(database.Time(&e.At), &e.Domain, &e.Fingerprint, &e.Event, &e.Detail)
		}
		// The cursor stands still while the settings have no target, and what happened long ago is no news.
		const query = `SELECT at, domain, fingerprint, event, detail FROM key_events
			WHERE id > ? AND at > ? ORDER BY id`
		events, err := database.All(ctx, tx, scan, query, cursor, n.oldest())
		if err != nil {
			return err
		}
		if err := n.enqueue(ctx, tx, n.describeEvents(events)); err != nil {
			return err
		}
		return tx.Exec(ctx, "UPDATE notify_cursor SET event = ?", last)
	})
}

// describeEvents makes one message of each type, in the order in which the types first occur.
func (n *Notifier) describeEvents(events []keystore.Event) (messages []message) {
	var kinds []string
	items := map[string][]item{}
	for i, e := range events {
		it := item{Domain: e.Domain, Fingerprint: e.Fingerprint, At: e.At}
		var kind string
		switch {
		case e.Event == "revoked":
			kind = typeRevoked
			it.Message = fmt.Sprintf("%s: key %.8s is revoked, and %s", e.Domain, e.Fingerprint, e.Detail)
		case e.Event == "activated" && i > 0 && events[i-1].Event == "retiring": // a first key is no rotation
			kind = typeRotated
			it.Previous = events[i-1].Fingerprint
			it.Message = fmt.Sprintf("%s: key %.8s signs now, in place of %.8s (%s)",
				e.Domain, e.Fingerprint, it.Previous, e.Detail)
		default:
			continue
		}
		if !slices.Contains(kinds, kind) {
			kinds = append(kinds, kind)
		}
		items[kind] = append(items[kind], it)
	}
	for _, kind := range kinds {
		messages = append(messages, n.gather(kind, items[kind]))
	}
	return messages
}
