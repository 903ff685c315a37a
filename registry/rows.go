package registry

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"strings"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
)

const (
	claimTable = "claims (seq, id, sig_hash, content_hash, ingested, asker, " +
		"stream, ts, subject_key, signer_key, subject, body)"
	claimColumns = 12

	keyColumnNames = "(key, request, seq, created)"
	keyColumns     = 4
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
	subject               []byte
	subjectKey, signerKey int64
	retracts              *target
}

func newClaimRow(parsed *claim.Claim, record *Record, retracts *target) claimRow {
	subject, _ := hex.DecodeString(parsed.Subject()) // the schema admits only hex
	return claimRow{
		record:     record,
		leaf:       record.leafHash(),
		stream:     streamName{domain: record.Domain, claimType: strings.ToLower(parsed.Type())},
		subject:    subject,
		subjectKey: shortKey(parsed.Subject()),
		signerKey:  shortKey(parsed.KeyFingerprint()),
		retracts:   retracts,
	}
}

// addLeaf gives a claim the next sequence number and its leaf in the log, and starts its row.
func (c *commit) addLeaf(row claimRow) {
	c.frontier.push(row.leaf, func(position int64, hash tlog.Hash) {
		c.hashRows = append(c.hashRows, position, hash[:])
	})
	record := row.record
	record.Seq = c.frontier.size
	c.last = lastClaim{seq: record.Seq, ingested: database.Micros(record.IngestedAt)}
	c.claimRows = append(c.claimRows,
		record.Seq, record.SigHash[:idSize], record.SigHash[:], record.contentHash[:], c.last.ingested,
		int64(record.Asker))
	c.countAsker(record.Asker, c.last.ingested)
}

// insert adds a claim at the end of the ledger.
func (c *commit) insert(row claimRow, stream int64) {
	c.addLeaf(row)
	c.blocks = extendBlocks(c.blocks, row.record)
	c.claimRows = append(c.claimRows,
		stream, row.record.timestamp, row.subjectKey, row.signerKey, row.subject, row.record.Claim)
	if row.retracts != nil {
		c.retractions[*row.retracts] = row.record.Seq
		c.retractionRows = append(c.retractionRows, row.retracts[:], row.record.Seq)
	}
}

// insertErased adds a claim as [Ledger.Erase] leaves it.
func (c *commit) insertErased(row claimRow) {
	c.addLeaf(row)
	c.claimRows = append(c.claimRows, 0, 0, 0, 0, nil, nil)
}

func (c *commit) write(ctx context.Context) error {
	if err := c.writeClaims(ctx); err != nil {
		return err
	}
	if err := c.tx.Insert(ctx, "idempotency "+keyColumnNames, keyColumns, c.idempotencyRows); err != nil {
		return err
	}
	return c.usage.save(ctx)
}

func (c *commit) writeClaims(ctx context.Context) error {
	if err := c.tx.Insert(ctx, claimTable, claimColumns, c.claimRows); err != nil {
		return err
	}
	if err := saveBlocks(ctx, c.tx, c.blocks); err != nil {
		return err
	}
	if err := saveAsked(ctx, c.tx, c.asked); err != nil {
		return err
	}
	if err := c.tx.Insert(ctx, "retractions (target, seq)", 2, c.retractionRows); err != nil {
		return err
	}
	return c.tx.Insert(ctx, "log_hashes (position, hash)", 2, c.hashRows)
}
