// Package audit keeps a private list of administrative changes, with the local user who made each.
package audit

import (
	"context"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
)

// Change is one administrative change. No part of it may hold a secret, a user ID or a subject.
type Change struct {
	// Action is a noun and a verb, such as "token.created". It is stored, and so never changes.
	Action string `json:"action"`
	// Domain is "" for a change to the whole installation.
	Domain string `json:"domain"`
	Detail string `json:"detail"`
}

// Note records a change in the transaction that makes it, and returns its number.
func Note(ctx context.Context, tx *database.Tx, at time.Time, change Change) (int64, error) {
	id, err := database.Value[int64](ctx, tx, "SELECT COALESCE(MAX(id), 0) + 1 FROM audit")
	if err != nil {
		return 0, err
	}
	const insert = "INSERT INTO audit (id, at, local_user, action, domain, detail) VALUES (?, ?, ?, ?, ?, ?)"
	return id, tx.Exec(ctx, insert,
		id, database.Micros(at), localUser(), change.Action, change.Domain, terminal.Line(change.Detail))
}

// Restate replaces the detail of a change that was noted when it began.
func Restate(ctx context.Context, tx *database.Tx, id int64, detail string) error {
	return tx.Exec(ctx, "UPDATE audit SET detail = ? WHERE id = ?", terminal.Line(detail), id)
}

// patience is how long NoteDone waits for other writers.
const patience = 30 * time.Second

// NoteDone records a change that had no transaction to share. An interruption does not stop it, as the change stands.
func NoteDone(ctx context.Context, db *database.DB, change Change) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), patience)
	defer cancel()
	at := time.Now()
	return db.Write(ctx, func(tx *database.Tx) error {
		_, err := Note(ctx, tx, at, change)
		return err
	})
}
