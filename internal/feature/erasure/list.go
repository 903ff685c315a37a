package erasure

import (
	"context"
	"database/sql"
	"encoding/hex"
	"fmt"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/registry"
)

// State is where a request stands. It is stored, and so never changes.
type State string

// The states of a received request, and then those of an outgoing one.
const (
	Waiting  State = "waiting"
	Honoured State = "honoured"
	Declined State = "declined"

	Queued    State = "queued"
	Delivered State = "delivered"
	Refused   State = "refused"
	Dropped   State = "dropped"
)

// Entry is a request as the operator sees it.
type Entry struct {
	// ID starts with "in-" for a received request, and with "out-" for an outgoing one.
	ID     string    `json:"id"`
	Domain string    `json:"domain"`
	State  State     `json:"state"`
	Claims int       `json:"claims"`
	At     time.Time `json:"at"`
	// KeyFingerprint is of the key that signed a received request.
	KeyFingerprint string `json:"keyFingerprint,omitzero"`
	// Registry is where an outgoing request goes, and Detail how its last try ended.
	Registry string `json:"registry,omitzero"`
	Detail   string `json:"detail,omitzero"`
	// ClaimIDs is left for the caller to fill.
	ClaimIDs []string `json:"claimIds,omitzero"`

	number int64
}

// IsReceived tells a received request from an outgoing one.
func (e Entry) IsReceived() bool { return e.Registry == "" }

// IsOpen reports whether someone or something has yet to act on the request.
func (e Entry) IsOpen() bool { return e.State == Waiting || e.State == Queued || e.State == Refused }

func receivedID(number int64) string { return fmt.Sprintf("in-%d", number) }

// outgoing joins requests to their deliveries, of which a restored replica may lack the latest.
const outgoing = "erasure_outbox o LEFT JOIN erasure_deliveries d ON d.id = o.id"

// List returns the received requests and then the outgoing ones, oldest first.
func List(ctx context.Context, q database.Querier) ([]Entry, error) {
	received, err := database.All(ctx, q, func(rows *sql.Rows, e *Entry) error {
		err := rows.Scan(&e.number, &e.Domain, &e.State, &e.Claims, database.Time(&e.At), &e.KeyFingerprint)
		e.ID = receivedID(e.number)
		return err
	}, "SELECT id, domain, state, claims, at, fingerprint FROM erasure_inbox ORDER BY id")
	if err != nil {
		return nil, err
	}
	const query = `SELECT o.id, o.domain, COALESCE(d.state, 'queued'), o.claims, o.at, o.url, COALESCE(d.detail, '')
		FROM ` + outgoing + " ORDER BY o.id"
	sent, err := database.All(ctx, q, func(rows *sql.Rows, e *Entry) error {
		err := rows.Scan(&e.number, &e.Domain, &e.State, &e.Claims, database.Time(&e.At), &e.Registry, &e.Detail)
		e.ID = fmt.Sprintf("out-%d", e.number)
		return err
	}, query)
	return slices.Concat(received, sent), err
}

// ClaimIDs returns the claims that a request is about. Those of an honoured one are among the ledger's erasures.
func ClaimIDs(ctx context.Context, q database.Querier, ledger *registry.Ledger, e Entry) ([]string, error) {
	if e.IsReceived() {
		return database.All(ctx, q, func(rows *sql.Rows, id *string) error {
			var start []byte
			err := rows.Scan(&start)
			*id = idPrefix + hex.EncodeToString(start)
			return err
		}, "SELECT claim FROM erasure_inbox_claims WHERE request = ? ORDER BY claim", e.number)
	}
	r, err := loadOutgoing(ctx, q, ledger, e.number)
	if err != nil {
		return nil, err
	}
	ids := make([]string, len(r.SigHashes))
	for i, hash := range r.SigHashes {
		ids[i] = claimID(hash)
	}
	return ids, nil
}
