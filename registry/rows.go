package registry

import (
	"context"
	"crypto/sha256"
	"strings"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/runs"
)

const (
	claimTable = "claims (seq, id, sig_hash, content_hash, ingested, asker, stream, ts, subject_key, signer_key, body)"
	// The text has the rest.
	claimForm    = "?, x'', ?, x'', ?, ?, ?, ?, ?, ?, ?"
	claimColumns = 9
	// Nothing but its hashes is left of an erased claim.
	erasedForm = "?, x'', ?, ?, ?, ?, 0, 0, 0, 0, NULL"
)

// newRecord returns a record that lacks only its sequence number.
func newRecord(parsed *claim.Claim, text []byte, ingested time.Time) *Record {
	return &Record{
		SigHash:     parsed.SigHash(),
		IngestedAt:  ingested,
		Domain:      strings.ToLower(parsed.Domain()),
		Claim:       text,
		contentHash: sha256.Sum256(parsed.Canonical()),
		timestamp:   claimNanos(parsed.Time()),
	}
}

// claimRow is all of a claim's row that does not depend on the ledger, so a restore can make it beside the inserts.
type claimRow struct {
	record                *Record
	leaf                  tlog.Hash
	stream                streamName
	subjectKey, signerKey int64
	retracts              *target
}

func newClaimRow(parsed *claim.Claim, record *Record, retracts *target) claimRow {
	row := undatedRow(parsed, record, retracts)
	row.leaf = record.leafHash(record.contentHash)
	return row
}

// undatedRow lacks the leaf, which has the time of the commit.
func undatedRow(parsed *claim.Claim, record *Record, retracts *target) claimRow {
	return claimRow{
		record:     record,
		stream:     streamName{domain: record.Domain, claimType: strings.ToLower(parsed.Type())},
		subjectKey: shortKey(parsed.Subject()),
		signerKey:  shortKey(parsed.KeyFingerprint()),
		retracts:   retracts,
	}
}

// addLeaf gives a claim the next sequence number and its leaf in the log.
func (c *commit) addLeaf(row claimRow) {
	c.frontier.push(row.leaf, func(position int64, hash tlog.Hash) {
		c.hashRows = append(c.hashRows, position, hash[:])
	})
	row.record.Seq = c.frontier.size
	c.last = lastClaim{seq: row.record.Seq, ingested: database.Micros(row.record.IngestedAt)}
	c.countAsker(row.record.Asker, c.last.ingested)
}

// insert adds a claim at the end of the ledger.
func (c *commit) insert(row claimRow, stream int64) {
	c.addLeaf(row)
	r := row.record
	c.blocks = extendBlocks(c.blocks, r)
	c.claimRows = append(c.claimRows,
		r.Seq, r.SigHash[:], c.last.ingested, int64(r.Asker), stream, r.timestamp, row.subjectKey, row.signerKey, r.Claim)
	c.newIDs = append(c.newIDs, runs.Entry{Key: keyOf(r.SigHash[:]), Row: r.Seq, Stamp: c.last.ingested})
	c.newSubjects = append(c.newSubjects,
		runs.Entry{Key: uint64(row.subjectKey), Row: r.Seq, Time: r.timestamp, Group: stream, Stamp: c.last.ingested})
	if row.retracts != nil {
		c.addRetraction(row.retracts, r.Seq)
	}
}

// insertErased adds a claim as [Ledger.Erase] leaves it. Only a restore does, which indexes nothing.
func (c *commit) insertErased(row claimRow) {
	c.addLeaf(row)
	r := row.record
	c.erasedRows = append(c.erasedRows, r.Seq, r.SigHash[:], r.contentHash[:], c.last.ingested, int64(r.Asker))
}

func (c *commit) write(ctx context.Context) error {
	if err := c.advanceIndexes(ctx); err != nil {
		return err
	}
	c.tx.Defer()
	if err := c.writeClaims(ctx); err != nil {
		return err
	}
	if err := c.tx.Insert(ctx, "idempotency (id, key, request, seq, created)", 5, c.idempotencyRows); err != nil {
		return err
	}
	return c.usage.save(ctx)
}

func (c *commit) writeClaims(ctx context.Context) error {
	if err := c.tx.InsertAs(ctx, claimTable, claimForm, c.claimRows); err != nil {
		return err
	}
	if err := c.tx.InsertAs(ctx, claimTable, erasedForm, c.erasedRows); err != nil {
		return err
	}
	if err := saveBlocks(ctx, c.tx, c.blocks); err != nil {
		return err
	}
	if err := saveAsked(ctx, c.tx, c.asked); err != nil {
		return err
	}
	if err := c.writeRetractions(ctx); err != nil {
		return err
	}
	return c.tx.Insert(ctx, "log_hashes (position, hash)", 2, c.hashRows)
}
