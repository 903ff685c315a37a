package erasure

import (
	"context"
	"fmt"

	"github.com/go-json-experiment/json"

	"github.com/mir-keyd/mir-keyd/internal/audit"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/registry"
)

// CheckKey fails if the key that signed a received request could not ask today.
func (in *Inbox) CheckKey(ctx context.Context, e Entry) error {
	_, err := in.currentKey(ctx, e.Domain, e.KeyFingerprint)
	return err
}

// Honour erases the claims of a received request, and returns how many were not erased before.
func (in *Inbox) Honour(ctx context.Context, e Entry) (erased int, err error) {
	ids, err := ClaimIDs(ctx, in.db, in.ledger, e)
	if err != nil {
		return 0, err
	}
	var seqs []int64
	for _, id := range ids {
		record, err := in.record(ctx, id)
		if err != nil {
			return 0, err
		}
		if record != nil { // or it was lost in a restore
			seqs = append(seqs, record.Seq)
		}
	}
	err = in.db.Write(ctx, func(tx *database.Tx) (err error) {
		erased, err = in.honourIn(ctx, tx, e.number, seqs, "by the operator")
		return err
	})
	return erased, err
}

// honourIn also queues the request for our own forwards. That cannot loop: a request is stored only
// for claims that are not yet erased.
func (in *Inbox) honourIn(ctx context.Context, tx *database.Tx, number int64, seqs []int64, how string) (int, error) {
	var domain string
	var stored []byte
	const query = "SELECT domain, content FROM erasure_inbox WHERE id = ? AND state <> 'honoured'"
	found, err := database.Row(ctx, tx, query, number)(&domain, &stored)
	if err != nil || !found {
		return 0, err
	}

	now := in.now()
	id := receivedID(number)
	erased, err := registry.EraseIn(ctx, tx, seqs, now, fmt.Sprintf("request %s of %s", id, domain))
	if err != nil {
		return 0, err
	}
	const settle = "UPDATE erasure_inbox SET state = 'honoured', content = NULL WHERE id = ?"
	if err := tx.Exec(ctx, settle, number); err != nil {
		return 0, err
	}
	if err := tx.Exec(ctx, "DELETE FROM erasure_inbox_claims WHERE request = ?", number); err != nil {
		return 0, err
	}
	if len(stored) > 0 {
		var c content
		if err := json.Unmarshal(stored, &c); err != nil {
			return 0, errDamaged
		}
		if err := enqueue(ctx, tx, in.config, domain, c, now); err != nil {
			return 0, err
		}
	}
	detail := fmt.Sprintf("request %s, %s; claims erased: %d", id, how, len(erased))
	_, err = audit.Note(ctx, tx, now, audit.Change{Action: "erasure.honoured", Domain: domain, Detail: detail})
	return len(erased), err
}

// Decline keeps the claims of a waiting request. It can still be honoured later.
func (in *Inbox) Decline(ctx context.Context, e Entry) error {
	return in.db.Write(ctx, func(tx *database.Tx) error {
		const update = "UPDATE erasure_inbox SET state = 'declined' WHERE id = ? AND state = 'waiting'"
		changed, err := tx.Change(ctx, update, e.number)
		if err != nil || changed == 0 {
			return err
		}
		change := audit.Change{Action: "erasure.declined", Domain: e.Domain, Detail: "request " + e.ID}
		_, err = audit.Note(ctx, tx, in.now(), change)
		return err
	})
}
