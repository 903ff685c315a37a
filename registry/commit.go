package registry

import (
	"cmp"
	"context"
	"crypto/sha256"
	"database/sql"
	"encoding/hex"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
)

var (
	errKeyReused = httpapi.Errorf(http.StatusConflict, "IDEMPOTENCY_CONFLICT",
		"this idempotency key was used with another request; use a new key for each event")
	errSigReused = httpapi.Errorf(http.StatusUnprocessableEntity, string(claim.InvalidSignature),
		"this signature belongs to a claim with other content")
)

type streamName struct{ domain, claimType string }

const maxCachedStreams = 50_000

// commit is one transaction in the making.
type commit struct {
	ledger *Ledger
	tx     *database.Tx
	now    time.Time

	frontier   frontier // its size is the last sequence number
	conditions map[Condition]bool
	records    map[claimID]*Record
	replays    map[[32]byte]replay
	newStreams map[streamName]int64

	blocks                               []block
	claimRows, idempotencyRows, hashRows []any
}

type replay struct {
	request [32]byte
	record  *Record
}

func (l *Ledger) commit(ctx context.Context, group []*submission) error {
	c := commit{ledger: l, conditions: map[Condition]bool{}, replays: map[[32]byte]replay{}, newStreams: map[streamName]int64{}}
	err := l.db.Write(ctx, func(tx *database.Tx) (err error) {
		c.tx, c.now = tx, l.now().UTC().Truncate(time.Microsecond)
		if err := c.readState(ctx, group); err != nil {
			return err
		}
		for _, s := range group {
			for i := range s.entries {
				if s.outcomes[i], err = c.add(ctx, &s.entries[i]); err != nil {
					return err
				}
			}
		}
		return c.write(ctx)
	})
	if err != nil {
		return err
	}
	// Only what has committed may be remembered.
	if len(l.streams) > maxCachedStreams {
		clear(l.streams)
	}
	maps.Copy(l.streams, c.newStreams)
	l.frontier = c.frontier
	return nil
}

func (c *commit) readState(ctx context.Context, group []*submission) (err error) {
	var ids, keys [][]byte
	for _, s := range group {
		for i := range s.entries {
			hash := s.entries[i].Claim.SigHash()
			ids = append(ids, hash[:idSize])
			if idempotency := s.entries[i].Idempotency; idempotency != nil {
				keys = append(keys, idempotency.Key[:])
			}
		}
	}
	c.claimRows = make([]any, 0, len(ids)*claimColumns)
	if c.frontier, err = c.ledger.frontier.current(ctx, c.tx); err != nil {
		return err
	}
	if c.records, err = recordsByID(ctx, c.tx, ids); err != nil {
		return err
	}
	return c.readReplays(ctx, keys)
}

func (c *commit) readReplays(ctx context.Context, keys [][]byte) error {
	bySeq := map[int64]*Record{}
	if err := database.EachIn(ctx, c.tx, func(rows *sql.Rows) error {
		var key, request [32]byte
		var seq int64
		err := rows.Scan(hashColumn{&key}, hashColumn{&request}, &seq)
		if bySeq[seq] == nil {
			bySeq[seq] = new(Record)
		}
		c.replays[key] = replay{request, bySeq[seq]}
		return err
	}, "SELECT key, request, seq FROM idempotency WHERE key IN", keys); err != nil {
		return err
	}
	records, err := recordsAt(ctx, c.tx, slices.Collect(maps.Keys(bySeq)))
	for _, record := range records {
		*bySeq[record.Seq] = record
	}
	return err
}

func (c *commit) holds(ctx context.Context, condition Condition) (held bool, err error) {
	held, checked := c.conditions[condition]
	if condition != nil && !checked {
		held, err = condition.Holds(ctx, c.tx)
		c.conditions[condition] = held
	}
	return held || condition == nil, err
}

// add decides one entry. Its error, unlike the outcome's, fails the whole commit.
func (c *commit) add(ctx context.Context, entry *Entry) (Outcome, error) {
	if held, err := c.holds(ctx, entry.Caller); !held || err != nil {
		return Outcome{Err: ErrCallerRevoked}, err
	}
	if entry.Idempotency != nil {
		if earlier, found := c.replays[entry.Idempotency.Key]; found && earlier.request != entry.Idempotency.Request {
			return Outcome{Err: errKeyReused}, nil
		} else if found {
			return Outcome{earlier.record, Replayed, servable(earlier.record)}, nil
		}
	}
	if held, err := c.holds(ctx, entry.Key); !held || err != nil {
		return Outcome{Err: ErrKeyReplaced}, err
	}
	record := &Record{
		SigHash: entry.Claim.SigHash(), IngestedAt: c.now, Domain: strings.ToLower(entry.Claim.Domain()), Claim: entry.Text,
		contentHash: sha256.Sum256(entry.Claim.Canonical()), timestamp: claimNanos(entry.Claim.Time()),
	}
	if known := c.records[record.id()]; known != nil {
		if known.contentHash != record.contentHash {
			return Outcome{Err: errSigReused}, nil
		}
		if !entry.MustBeNew {
			c.remember(entry, known)
		}
		return Outcome{known, Known, servable(known)}, nil
	}
	if err := c.insert(ctx, entry.Claim, record); err != nil {
		return Outcome{}, err
	}
	c.remember(entry, record)
	return Outcome{Record: record, Fate: Stored}, nil
}

func (c *commit) remember(entry *Entry, record *Record) {
	if idempotency := entry.Idempotency; idempotency != nil {
		c.replays[idempotency.Key] = replay{idempotency.Request, record}
		c.idempotencyRows = append(c.idempotencyRows, idempotency.Key[:], idempotency.Request[:], record.Seq, database.Micros(c.now))
	}
}

const (
	claimTable   = "claims (seq, id, sig_hash, content_hash, ingested, stream, ts, subject_key, signer_key, subject, body)"
	claimColumns = 11
)

func (c *commit) insert(ctx context.Context, parsed *claim.Claim, record *Record) error {
	stream, err := c.stream(ctx, streamName{record.Domain, strings.ToLower(parsed.Type())})
	if err != nil {
		return err
	}
	c.frontier.push(record.leafHash(), func(position int64, hash tlog.Hash) { c.hashRows = append(c.hashRows, position, hash[:]) })
	record.Seq = c.frontier.size
	c.records[record.id()], c.blocks = record, extendBlocks(c.blocks, record)
	subject, _ := hex.DecodeString(parsed.Subject()) // the schema admits only hex
	c.claimRows = append(c.claimRows, record.Seq, record.SigHash[:idSize], record.SigHash[:], record.contentHash[:], database.Micros(c.now),
		stream, record.timestamp, shortKey(parsed.Subject()), shortKey(parsed.KeyFingerprint()), subject, record.Claim)
	return nil
}

func (c *commit) stream(ctx context.Context, name streamName) (int64, error) {
	if id := cmp.Or(c.ledger.streams[name], c.newStreams[name]); id != 0 {
		return id, nil
	}
	err := c.tx.Exec(ctx, `INSERT INTO streams (id, domain, type) VALUES ((SELECT COALESCE(MAX(id), 0) + 1 FROM streams), ?, ?)
		ON CONFLICT (domain, type) DO NOTHING`, name.domain, name.claimType)
	if err == nil {
		c.newStreams[name], err = database.Value[int64](ctx, c.tx, "SELECT id FROM streams WHERE domain = ? AND type = ?", name.domain, name.claimType)
	}
	return c.newStreams[name], err
}

func (c *commit) write(ctx context.Context) error {
	if err := c.tx.Insert(ctx, claimTable, claimColumns, c.claimRows); err != nil {
		return err
	}
	if err := c.tx.Insert(ctx, "idempotency (key, request, seq, created)", 4, c.idempotencyRows); err != nil {
		return err
	}
	if err := saveBlocks(ctx, c.tx, c.blocks); err != nil {
		return err
	}
	return c.tx.Insert(ctx, "log_hashes (position, hash)", 2, c.hashRows)
}

// idempotencyLifetime is twice the day that is promised.
const idempotencyLifetime = 48 * time.Hour

// ForgetOldRequests drops expired idempotency keys, a few at a time, so that
// signing is never held up for long.
func (l *Ledger) ForgetOldRequests(ctx context.Context) error {
	for {
		dropped, err := l.db.Exec(ctx, "DELETE FROM idempotency WHERE key IN (SELECT key FROM idempotency WHERE created < ? LIMIT 500)",
			database.Micros(l.now().Add(-idempotencyLifetime)))
		if err != nil || dropped == 0 {
			return err
		}
	}
}
