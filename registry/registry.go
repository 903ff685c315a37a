// Package registry stores claims, answers queries about them, and proves what it
// holds. It is also the signer's ledger: every claim has a gapless sequence
// number, which forwarding, mirrors and the Merkle log follow.
package registry

import (
	"bytes"
	"context"
	"crypto/sha256"
	"database/sql"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/runs"
	"github.com/mir-keyd/mir-keyd/internal/trail"
)

// Ledger is the stored claims. It is safe for concurrent use.
type Ledger struct {
	db  *database.DB
	now func() time.Time

	readers *httpapi.Gate
	queue   queue
	index   indexes
	// noting keeps all but one write to the key history from queueing ahead of signing.
	noting sync.Mutex
	// failing is set while the last commit did not succeed.
	failing atomic.Bool
	// catchingUp counts the calls of CatchUp that have work to do.
	catchingUp atomic.Int32
	// confirmed is a sequence number up to which a failover loses nothing.
	confirmed atomic.Int64
	// replica is nil unless claims are acknowledged only once they are there.
	replica atomic.Pointer[Replica]
	// Only the goroutine that drains the queue uses these.
	commits  database.Routine
	last     lastClaim
	streams  map[streamName]int64
	frontier frontier
	// hasCompany is set if another process had written before the last commit.
	hasCompany bool
}

// NewLedger returns the ledger in db.
func NewLedger(db *database.DB, now func() time.Time) *Ledger { return newLedger(db, now, runs.Usual) }

func newLedger(db *database.DB, now func() time.Time, sizes runs.Sizes) *Ledger {
	return &Ledger{
		db:      db,
		now:     now,
		readers: httpapi.NewGate(maxReaders, maxWaiting, httpapi.MaxBody, queryTimeout),
		index:   newIndexes(db, sizes),
		streams: map[streamName]int64{},
	}
}

// Record is a stored claim.
type Record struct {
	Seq        int64
	SigHash    [sha256.Size]byte
	IngestedAt time.Time
	Domain     string
	// Claim is the claim as it was received, or nil once it is erased.
	Claim []byte
	// Warnings are the signer's doubts about one request. They are never stored.
	Warnings []httpapi.Warning
	// Asker is private to the operator, and no part of the record's JSON.
	Asker trail.Asker

	// contentHash is zero where it has to be worked out from Claim.
	contentHash [sha256.Size]byte
	timestamp   int64
}

const (
	idPrefix = "claim_"
	idSize   = 16

	// ingestedLayout is part of each log leaf, so it can never change.
	ingestedLayout = "2006-01-02T15:04:05.000000Z"
)

// claimID is the start of a sigHash: as opaque as a random ID, and one index
// serves both lookup and deduplication.
type claimID [idSize]byte

func (r *Record) id() claimID { return claimID(r.SigHash[:idSize]) }

// ID returns the claim ID.
func (r *Record) ID() string { return idPrefix + hex.EncodeToString(r.SigHash[:idSize]) }

// content returns the hash of the canonical form.
func (r *Record) content() ([sha256.Size]byte, error) {
	if r.contentHash != [sha256.Size]byte{} {
		return r.contentHash, nil
	}
	parsed, err := r.parse()
	if err != nil {
		return r.contentHash, err
	}
	return sha256.Sum256(parsed.Canonical()), nil
}

// hasContentOf seldom needs to parse, as a claim that comes again mostly has the same text.
func (r *Record) hasContentOf(other *Record) (bool, error) {
	if bytes.Equal(r.Claim, other.Claim) {
		return true, nil
	}
	content, err := r.content()
	return err == nil && content == other.contentHash, err
}

func (r *Record) parse() (*claim.Claim, error) {
	parsed, err := claim.Parse(r.Claim)
	if err != nil { // which may quote the claim
		return nil, fmt.Errorf("the stored text of %s is damaged", r.ID())
	}
	return parsed, nil
}

// AppendJSON appends the record as the API shows it. It is written by hand
// because an encoder would reformat the claim.
func (r *Record) AppendJSON(out []byte) []byte {
	out = hex.AppendEncode(append(out, `{"claimId":"`+idPrefix...), r.SigHash[:idSize])
	out = r.IngestedAt.AppendFormat(append(out, `","ingestedAt":"`...), ingestedLayout)
	out = hex.AppendEncode(append(out, `","sigHash":"`...), r.SigHash[:])
	out = append(append(out, `","domain":"`...), r.Domain...)
	out = append(append(out, `","claim":`...), r.Claim...)
	if len(r.Warnings) > 0 {
		out = append(append(out, `,"warnings":`...), httpapi.Marshal(r.Warnings)...)
	}
	return append(out, '}')
}

const selectRecords = `SELECT seq, sig_hash, content_hash, ingested, ts, body, asker,
	COALESCE((SELECT domain FROM streams WHERE id = stream), '') FROM claims `

func scanRecord(rows *sql.Rows, r *Record) error {
	return rows.Scan(&r.Seq, hashColumn{&r.SigHash}, optionalHash{&r.contentHash}, database.Time(&r.IngestedAt),
		&r.timestamp, &r.Claim, (*int64)(&r.Asker), &r.Domain)
}

type hashColumn struct{ hash *[sha256.Size]byte }

func (h hashColumn) Scan(value any) error {
	raw, _ := value.([]byte)
	if len(raw) != sha256.Size {
		return errDamagedHash
	}
	copy(h.hash[:], raw)
	return nil
}

var errDamagedHash = errors.New("a stored hash is damaged")

// optionalHash leaves the hash as it is where the column is empty.
type optionalHash hashColumn

func (h optionalHash) Scan(value any) error {
	if raw, _ := value.([]byte); len(raw) == 0 {
		return nil
	}
	return hashColumn(h).Scan(value)
}

// shortKey stands for a subject or fingerprint in narrow columns. It hashes again,
// because an issuer could give a subject any prefix.
func shortKey(hash string) int64 {
	sum := sha256.Sum256([]byte(hash))
	return int64(binary.BigEndian.Uint64(sum[:]))
}

var (
	errNoClaim = httpapi.NotFound("no claim has this ID")
	errErased  = httpapi.Errorf(http.StatusGone, "ERASED",
		"this claim was erased, and is neither served nor taken again")
)

func parseID(text string) (id claimID, ok bool) {
	digits, found := strings.CutPrefix(strings.ToLower(strings.TrimSpace(text)), idPrefix)
	if !found || len(digits) != 2*idSize {
		return id, false
	}
	_, err := hex.Decode(id[:], []byte(digits))
	return id, err == nil
}

// recordsByID reads the claims that the index by ID has found.
func recordsByID(ctx context.Context, q database.Querier, entries []runs.Entry) (map[claimID]*Record, error) {
	records, err := recordsAt(ctx, q, rowsOfEntries(entries))
	found := make(map[claimID]*Record, len(records))
	for i := range records {
		found[records[i].id()] = &records[i]
	}
	return found, err
}

// findIDs returns the entries of the claims whose IDs start with some keys.
func (l *Ledger) findIDs(ctx context.Context, keys []uint64) (entries []runs.Entry, err error) {
	if len(keys) == 0 {
		return nil, nil
	}
	err = l.indexed(ctx, func() (err error) {
		entries, _, err = l.index.ids.Find(ctx, l.db, keys)
		return err
	})
	return entries, err
}

// lookUp returns a record or nil for each ID. Erased claims are included.
func (l *Ledger) lookUp(ctx context.Context, texts ...string) ([]*Record, error) {
	var keys []uint64
	for _, text := range texts {
		if id, ok := parseID(text); ok {
			keys = append(keys, keyOf(id[:]))
		}
	}
	records := make([]*Record, len(texts))
	entries, err := l.findIDs(ctx, keys)
	if err != nil {
		return records, err
	}
	found, err := recordsByID(ctx, l.db, entries)
	for i, text := range texts {
		if id, ok := parseID(text); ok {
			records[i] = found[id]
		}
	}
	return records, err
}

// servable says why a looked-up record cannot be shown, if it cannot.
func servable(record *Record) error {
	switch {
	case record == nil:
		return errNoClaim
	case record.Claim == nil:
		return errErased
	}
	return nil
}

// Get returns a claim by its ID.
func (l *Ledger) Get(ctx context.Context, id string) (*Record, error) {
	records, err := l.lookUpShown(ctx, id)
	if err != nil {
		return nil, err
	}
	return records[0], servable(records[0])
}

// Size returns the last sequence number.
func (l *Ledger) Size(ctx context.Context) (int64, error) { return SizeIn(ctx, l.db) }

// SizeIn is [Ledger.Size] in a snapshot or transaction.
func SizeIn(ctx context.Context, q database.Querier) (int64, error) {
	return database.Value[int64](ctx, q, "SELECT COALESCE(MAX(seq), 0) FROM claims")
}

// After returns up to limit records that follow seq, erased ones included, but none that a [Replica] lacks.
func (l *Ledger) After(ctx context.Context, seq int64, limit int) ([]Record, error) {
	last, err := l.lastShown(ctx)
	if err != nil {
		return nil, err
	}
	const query = selectRecords + "WHERE seq > ? AND seq <= ? ORDER BY seq LIMIT ?"
	return database.All(ctx, l.db, scanRecord, query, seq, last, limit)
}

// At returns the records with these sequence numbers, erased ones included.
func (l *Ledger) At(ctx context.Context, seqs []int64) ([]Record, error) {
	return recordsAt(ctx, l.db, seqs)
}

func recordsAt(ctx context.Context, q database.Querier, seqs []int64) (records []Record, err error) {
	err = database.EachIn(ctx, q, func(rows *sql.Rows) error {
		records = append(records, Record{})
		return scanRecord(rows, &records[len(records)-1])
	}, selectRecords+"WHERE seq IN", seqs)
	return records, err
}

// eachPair is [database.EachIn] for rows of two numbers.
func eachPair(ctx context.Context, q database.Querier, query string, seqs []int64, found func(a, b int64)) error {
	var a, b int64
	return database.EachIn(ctx, q, func(rows *sql.Rows) error {
		err := rows.Scan(&a, &b)
		found(a, b)
		return err
	}, query, seqs)
}

// HasClaims reports whether any claim of a domain was ever stored.
func HasClaims(ctx context.Context, q database.Querier, domain string) (bool, error) {
	return database.Value[bool](ctx, q, "SELECT 1 FROM streams WHERE domain = ? LIMIT 1", domain)
}

// SignedBy counts a domain's claims under some keys.
func (l *Ledger) SignedBy(ctx context.Context, domain string, fingerprints []string) (total int64, err error) {
	chosen := map[int64]bool{}
	for _, fingerprint := range fingerprints {
		chosen[shortKey(fingerprint)] = true
	}
	err = database.Each(ctx, l.db, func(rows *sql.Rows) error {
		var key, count int64
		err := rows.Scan(&key, &count)
		if chosen[key] {
			total += count
		}
		return err
	}, `SELECT signer_key, COUNT(*) FROM claims
		WHERE stream IN (SELECT id FROM streams WHERE domain = ?) GROUP BY signer_key`, domain)
	return total, err
}

// SignedAfter counts a key's claims that are dated after a time, and gives the latest date.
func (l *Ledger) SignedAfter(
	ctx context.Context, domain, fingerprint string, after time.Time,
) (count int64, latest time.Time, err error) {
	var nanos int64
	_, err = database.Row(ctx, l.db, `SELECT COUNT(*), COALESCE(MAX(ts), 0) FROM claims
		WHERE stream IN (SELECT id FROM streams WHERE domain = ?) AND ts > ? AND signer_key = ?`,
		domain, boundNanos(after), shortKey(fingerprint))(&count, &nanos)
	if count > 0 {
		latest = time.Unix(0, nanos).UTC()
	}
	return count, latest, err
}
