package erasure

import (
	"context"
	"database/sql"
	"slices"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/registry"
)

// earlierRequest is the waiting or declined request that a claim is in.
type earlierRequest struct {
	number      int64
	fingerprint string
	state       State
}

func earlierRequests(
	ctx context.Context, tx *database.Tx, records []registry.Record,
) (map[string]earlierRequest, error) {
	ids := make([][]byte, len(records))
	for i := range records {
		ids[i] = records[i].SigHash[:idSize]
	}
	byClaim := map[string]earlierRequest{}
	const query = `SELECT claim, id, fingerprint, state FROM erasure_inbox_claims
		JOIN erasure_inbox ON id = request WHERE claim IN`
	return byClaim, database.EachIn(ctx, tx, func(rows *sql.Rows) error {
		var id []byte
		var e earlierRequest
		err := rows.Scan(&id, &e.number, &e.fingerprint, &e.state)
		byClaim[string(id)] = e
		return err
	}, query, ids)
}

// store keeps a request for those of its claims that are news, and counts the held ones.
//
// What must stay true: a repeat adds nothing, and undoes no decision. But a request under another key is
// no repeat, since the earlier one may have been a thief's; its claims move to the new request.
func (in *Inbox) store(ctx context.Context, tx *database.Tx, r *request, named namedClaims) (got receipt, err error) {
	earlier, err := earlierRequests(ctx, tx, named.held)
	if err != nil {
		return got, err
	}
	unasked := in.honoursUnasked(r.Domain)
	var news []registry.Record
	moved := map[int64]int{} // by earlier request
	for _, record := range named.held {
		before, found := earlier[string(record.SigHash[:idSize])]
		isRepeat := found && before.fingerprint == r.KeyFingerprint
		switch {
		case isRepeat && before.state == Declined:
			got.Declined++
		case isRepeat && !unasked:
			got.Waiting++
		default:
			news = append(news, record)
			if found {
				moved[before.number]++
			}
		}
	}
	if len(news) == 0 {
		return got, nil
	}

	number, err := in.insert(ctx, tx, r, news, in.forPassingOn(r, named))
	if err != nil {
		return got, err
	}
	if err := shrink(ctx, tx, moved); err != nil { // after the insert, so that no number is used twice
		return got, err
	}
	if !unasked {
		got.Waiting += len(news)
		return got, nil
	}
	got.Erased = len(news)
	_, err = in.honourIn(ctx, tx, number, seqsOf(news), "under registry.honour_erasures")
	return got, err
}

// maxStrangersUnknown bounds what a stranger can have stored besides claims, which have a quota.
const maxStrangersUnknown = 64

// forPassingOn returns a request as it is stored, or nil if it will not be passed on.
func (in *Inbox) forPassingOn(r *request, named namedClaims) []byte {
	tooLarge := len(named.unknown) > maxStrangersUnknown && !in.isNamed(r.Domain)
	if tooLarge || len(takers(in.config, r.Domain)) == 0 {
		return nil
	}
	c := contentOf(slices.Concat(named.held, named.erased))
	c.KeyFingerprint = r.KeyFingerprint
	c.Sig = r.Sig
	c.Unknown = named.unknown
	c.Claims = len(r.SigHashes)
	return httpapi.Marshal(c)
}

func (in *Inbox) insert(
	ctx context.Context, tx *database.Tx, r *request, records []registry.Record, stored []byte,
) (number int64, err error) {
	number, err = database.Value[int64](ctx, tx, "SELECT COALESCE(MAX(id), 0) + 1 FROM erasure_inbox")
	if err != nil {
		return 0, err
	}
	const insert = `INSERT INTO erasure_inbox (id, domain, fingerprint, at, state, claims, content)
		VALUES (?, ?, ?, ?, 'waiting', ?, ?)`
	err = tx.Exec(ctx, insert, number, r.Domain, r.KeyFingerprint, database.Micros(in.now()), len(records), stored)
	if err != nil {
		return 0, err
	}
	const add = `INSERT INTO erasure_inbox_claims (claim, request) VALUES (?, ?)
		ON CONFLICT (claim) DO UPDATE SET request = excluded.request`
	for i := range records {
		if err := tx.Exec(ctx, add, records[i].SigHash[:idSize], number); err != nil {
			return 0, err
		}
	}
	return number, nil
}

// shrink takes claims off the counts of requests, and removes a request that has none left.
func shrink(ctx context.Context, tx *database.Tx, moved map[int64]int) error {
	for number, claims := range moved {
		const update = "UPDATE erasure_inbox SET claims = claims - ? WHERE id = ?"
		if err := tx.Exec(ctx, update, claims, number); err != nil {
			return err
		}
		if err := tx.Exec(ctx, "DELETE FROM erasure_inbox WHERE id = ? AND claims = 0", number); err != nil {
			return err
		}
	}
	return nil
}
