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
	claimTable = "claims (seq, id, sig_hash, content_hash, ingested, " +
		"stream, ts, subject_key, signer_key, subject, body)"
	claimColumns = 11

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

// addLeaf gives a record the next sequence number and its leaf in the log, and starts its row.
func (c *commit) addLeaf(record *Record) {
	c.frontier.push(record.leafHash(), func(position int64, hash tlog.Hash) {
		c.hashRows = append(c.hashRows, position, hash[:])
	})
	record.Seq = c.frontier.size
	c.last = lastClaim{seq: record.Seq, ingested: database.Micros(record.IngestedAt)}
	c.claimRows = append(c.claimRows,
		record.Seq, record.SigHash[:idSize], record.SigHash[:], record.contentHash[:], c.last.ingested)
}

// insert adds a claim at the end of the ledger.
func (c *commit) insert(parsed *claim.Claim, record *Record, stream int64) {
	c.addLeaf(record)
	c.blocks = extendBlocks(c.blocks, record)

	subject, _ := hex.DecodeString(parsed.Subject()) // the schema admits only hex
	c.claimRows = append(c.claimRows,
		stream, record.timestamp, shortKey(parsed.Subject()), shortKey(parsed.KeyFingerprint()), subject, record.Claim)
}

// insertErased adds a claim as [Ledger.Erase] leaves it.
func (c *commit) insertErased(record *Record) {
	c.addLeaf(record)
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
	return c.tx.Insert(ctx, "log_hashes (position, hash)", 2, c.hashRows)
}
