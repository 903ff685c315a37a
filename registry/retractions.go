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
	"github.com/mir-keyd/mir-keyd/internal/runs"
	"github.com/mir-keyd/mir-keyd/internal/trail"
)

// The table of retractions only says where they may be. Whether one counts is decided when it is read, since a
// revocation can move the end of its key back.

// target stands for a claim as a retraction names it. The domain is part of it, so that no other can bury a
// claim's retraction under its own. The subject is not, since the target outlasts an erasure.
type target [8]byte

func targetOf(domain string, sigHash [sha256.Size]byte) target {
	sum := sha256.Sum256(append(sigHash[:], strings.ToLower(domain)...))
	return target(sum[:])
}

// retractedBy returns what a claim retracts, or nil.
func retractedBy(c *claim.Claim) *target {
	notice, isRetraction := retraction.Read(c)
	if !isRetraction {
		return nil
	}
	return new(targetOf(c.Domain(), notice.SigHash))
}

// eachRetraction passes on the sequence numbers of the retractions of some targets, up to a limit.
// It returns the table's last row.
func (l *Ledger) eachRetraction(
	ctx context.Context, q database.Querier, targets []uint64, found func(t target, seq int64),
) (int64, error) {
	entries, last, err := l.index.retractions.Find(ctx, q, targets)
	if err != nil {
		return 0, err
	}
	var raw sql.RawBytes
	return last, database.EachIn(ctx, q, func(rows *sql.Rows) error {
		var t target
		var seq int64
		err := rows.Scan(&raw, &seq)
		copy(t[:], raw)
		found(t, seq)
		return err
	}, "SELECT target, seq FROM retractions WHERE id IN", rowsOfEntries(entries[:min(len(entries), maxKin)]))
}

// ErrOvertaken is the outcome of a retraction whose claim got another after [Entry.UnlessRetractedAfter].
var ErrOvertaken = errors.New("the claim was retracted meanwhile")

// readRetractions notes the latest retraction of each claim that the group retracts.
func (c *commit) readRetractions(ctx context.Context, targets []uint64) (err error) {
	if len(targets) == 0 {
		return nil
	}
	c.lastRetraction, err = c.ledger.eachRetraction(ctx, c.tx, targets, func(t target, seq int64) {
		c.retractions[t] = max(c.retractions[t], seq)
	})
	return err
}

func (c *commit) isOvertaken(entry *Entry) bool {
	return entry.UnlessRetractedAfter > 0 && entry.retracts != nil &&
		c.retractions[*entry.retracts] > entry.UnlessRetractedAfter
}

func (c *commit) addRetraction(t *target, seq int64) {
	c.retractions[*t] = seq
	c.lastRetraction++
	c.newRetractions = append(c.newRetractions, runs.Entry{Key: keyOf(t[:]), Row: c.lastRetraction, Stamp: seq})
	c.retractionRows = append(c.retractionRows, c.lastRetraction, t[:], seq)
}

func (c *commit) writeRetractions(ctx context.Context) error {
	return c.tx.Insert(ctx, "retractions (id, target, seq)", 3, c.retractionRows)
}

// findOlderRetractions searches the claims that a release without retractions stored, once.
func (l *Ledger) findOlderRetractions(ctx context.Context) error {
	const uncounted = `SELECT COALESCE((SELECT MAX(seq) FROM claims), 0) -
		CAST(COALESCE((SELECT SUM(claims) FROM asked), 0) AS BIGINT)`
	missed, err := database.Value[int64](ctx, l.db, uncounted)
	if err != nil || missed == 0 {
		return err
	}
	return l.db.Write(ctx, func(tx *database.Tx) error {
		missed, err := database.Value[int64](ctx, tx, uncounted)
		if err != nil || missed == 0 {
			return err
		}
		if err := l.listUnrecorded(ctx, tx); err != nil {
			return err
		}
		return saveAsked(ctx, tx, map[trail.Asker]asked{trail.Unrecorded: {claims: missed}})
	})
}

// isRetractionStream is an SQL condition on streams.
const isRetractionStream = "type = domain || '" + retraction.Suffix + "'"

func (l *Ledger) listUnrecorded(ctx context.Context, tx *database.Tx) (err error) {
	c := l.newCommit()
	c.tx = tx
	c.lastRetraction, err = database.Value[int64](ctx, tx, "SELECT COALESCE(MAX(id), 0) FROM retractions")
	if err != nil {
		return err
	}
	const query = "SELECT seq FROM claims WHERE asker = 0 AND stream IN (SELECT id FROM streams WHERE " +
		isRetractionStream + ")"
	seqs, err := database.All(ctx, tx, database.Column[int64], query)
	if err != nil {
		return err
	}
	err = eachParsed(ctx, tx, seqs, func(record *Record, parsed *claim.Claim) error {
		if t := retractedBy(parsed); t != nil {
			c.addRetraction(t, record.Seq)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return c.writeRetractions(ctx)
}
