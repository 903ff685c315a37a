package registry

import (
	"context"
	"crypto/sha256"
	"database/sql"
	"errors"
	"strings"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/protocol/retraction"
	"github.com/mir-keyd/mir-keyd/internal/trail"
)

// The table of retractions only says where they are. Whether one counts is decided when it is read, since a
// revocation can move the end of its key back.

// target is a claim as a retraction names it. It starts with domain and subject, so that all retractions of a
// subject lie together, and no other domain can add to them.
type target [ownerSize + idSize]byte

const ownerSize = 8

func targetOf(domain, subject string, sigHash [sha256.Size]byte) (t target) {
	owner := sha256.Sum256([]byte(strings.ToLower(domain) + " " + subject))
	copy(t[:], owner[:ownerSize])
	copy(t[ownerSize:], sigHash[:])
	return t
}

// retractedBy returns what a claim retracts, or nil.
func retractedBy(c *claim.Claim) *target {
	notice, isRetraction := retraction.Read(c)
	if !isRetraction {
		return nil
	}
	return new(targetOf(c.Domain(), c.Subject(), notice.SigHash))
}

// eachRetraction passes on the sequence number of each retraction of some targets.
func eachRetraction(ctx context.Context, q database.Querier, targets [][]byte, found func(target, int64) error) error {
	scan := func(rows *sql.Rows) error {
		var raw sql.RawBytes
		var seq int64
		if err := rows.Scan(&raw, &seq); err != nil {
			return err
		}
		var t target
		copy(t[:], raw)
		return found(t, seq)
	}
	return database.EachIn(ctx, q, scan, "SELECT target, seq FROM retractions WHERE target IN", targets)
}

// retractedIDs returns up to limit IDs that a domain's retractions about a subject name.
func retractedIDs(ctx context.Context, q database.Querier, domain, subject string, limit int) ([][]byte, error) {
	first := targetOf(domain, subject, [sha256.Size]byte{})
	last := first
	for i := ownerSize; i < len(last); i++ {
		last[i] = 0xff
	}
	const query = "SELECT target FROM retractions WHERE target BETWEEN ? AND ? LIMIT ?"
	ids, err := database.All(ctx, q, database.Column[[]byte], query, first[:], last[:], limit)
	if err != nil {
		return nil, err
	}
	for i := range ids {
		ids[i] = ids[i][ownerSize:]
	}
	return ids, nil
}

// ErrOvertaken is the outcome of a retraction whose claim got another after [Entry.UnlessRetractedAfter].
var ErrOvertaken = errors.New("the claim was retracted meanwhile")

// readRetractions notes the latest retraction of each claim that the group is to retract only once.
func (c *commit) readRetractions(ctx context.Context, group []*submission) error {
	var targets [][]byte
	for _, s := range group {
		for i := range s.entries {
			if entry := &s.entries[i]; entry.UnlessRetractedAfter > 0 && entry.retracts != nil {
				targets = append(targets, entry.retracts[:])
			}
		}
	}
	return eachRetraction(ctx, c.tx, targets, func(t target, seq int64) error {
		c.retractions[t] = max(c.retractions[t], seq)
		return nil
	})
}

func (c *commit) isOvertaken(entry *Entry) bool {
	return entry.UnlessRetractedAfter > 0 && entry.retracts != nil &&
		c.retractions[*entry.retracts] > entry.UnlessRetractedAfter
}

// CatchUp finds the retractions among the claims that an older release has stored. It costs one small
// query if there are no such claims that are new.
func (l *Ledger) CatchUp(ctx context.Context) error {
	const uncounted = `SELECT COALESCE((SELECT MAX(seq) FROM claims), 0) -
		CAST(COALESCE((SELECT SUM(claims) FROM asked), 0) AS BIGINT)`
	missed, err := database.Value[int64](ctx, l.db, uncounted)
	if err != nil || missed == 0 {
		return err
	}
	return l.db.Write(ctx, func(tx *database.Tx) error {
		missed, err := database.Value[int64](ctx, tx, uncounted)
		if err != nil {
			return err
		}
		if err := indexUnrecorded(ctx, tx); err != nil {
			return err
		}
		return saveAsked(ctx, tx, map[trail.Asker]asked{trail.Unrecorded: {claims: missed}})
	})
}

func indexUnrecorded(ctx context.Context, tx *database.Tx) error {
	const query = `SELECT seq FROM claims WHERE asker = 0
		AND stream IN (SELECT id FROM streams WHERE type = domain || '` + retraction.Suffix + "')"
	seqs, err := database.All(ctx, tx, database.Column[int64], query)
	if err != nil {
		return err
	}
	const insert = "INSERT INTO retractions (target, seq) VALUES (?, ?) ON CONFLICT (target, seq) DO NOTHING"
	return eachParsed(ctx, tx, seqs, func(record *Record, parsed *claim.Claim) error {
		t := retractedBy(parsed)
		if t == nil {
			return nil
		}
		return tx.Exec(ctx, insert, t[:], record.Seq)
	})
}
