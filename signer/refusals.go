package signer

import (
	"cmp"
	"context"
	"database/sql"
	"strconv"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
	"github.com/mir-keyd/mir-keyd/registry"
)

// The refusals table holds the claims that are set aside. retry_at is when one is
// due to be sent again, or 0 if it is refused for good.

const (
	// staleCachePeriod is how long a remote's KEY_NOT_FOUND may be its cache's fault.
	staleCachePeriod = 24 * time.Hour

	firstRetry   = 2 * time.Second
	slowestRetry = 10 * time.Minute
)

func (f *Forwarder) dueRetries(ctx context.Context, limit int) ([]registry.Record, error) {
	const query = "SELECT seq FROM refusals WHERE url = ? AND retry_at > 0 AND retry_at <= ? ORDER BY retry_at LIMIT ?"
	seqs, err := database.All(ctx, f.DB, database.Column[int64], query, f.Settings.URL, database.Micros(f.Now()), limit)
	if err != nil {
		return nil, err
	}
	return f.Ledger.At(ctx, seqs)
}

// recordAnswer sets a refused claim aside, or ends the retries of one that was taken.
// It reports whether the claim is refused for good.
func (f *Forwarder) recordAnswer(
	ctx context.Context, tx *database.Tx, seq int64, refusal *client.Error, isRetry bool,
) (forGood bool, err error) {
	url := f.Settings.URL
	now := f.Now()
	if refusal == nil {
		if isRetry {
			err = tx.Exec(ctx, "DELETE FROM refusals WHERE url = ? AND seq = ?", url, seq)
		}
		return false, err
	}

	code := terminal.Excerpt(cmp.Or(refusal.Code, "STATUS_"+strconv.Itoa(refusal.Status)))
	since := now
	if isRetry {
		// Only the same code keeps its date: another reason starts staleCachePeriod anew.
		const query = "SELECT since FROM refusals WHERE url = ? AND seq = ? AND code = ?"
		if _, err := database.Row(ctx, tx, query, url, seq, code)(database.Time(&since)); err != nil {
			return false, err
		}
	}
	retryAt := nextRetry(code, refusal.Temporary(), since, now)

	const upsert = `INSERT INTO refusals (url, seq, code, message, since, retry_at) VALUES (?, ?, ?, ?, ?, ?)
		ON CONFLICT (url, seq) DO UPDATE SET
		code = excluded.code, message = excluded.message, since = excluded.since, retry_at = excluded.retry_at`
	message := terminal.Excerpt(refusal.Message)
	err = tx.Exec(ctx, upsert, url, seq, code, message, database.Micros(since), database.Micros(retryAt))
	return retryAt.IsZero(), err
}

// nextRetry returns when to send a refused claim again, or the zero time for never.
//
// A claim is given up only once waiting cannot help. An outage is retried for ever,
// a verdict that time may change for staleCachePeriod, and any other not at all.
func nextRetry(code string, isOutage bool, since, now time.Time) time.Time {
	age := now.Sub(since)
	cacheMayBeStale := code == string(claim.KeyNotFound)
	clockMayBeBehind := code == string(claim.ClaimExpired) // also said of a claim "in the future"
	mayYetPass := (cacheMayBeStale || clockMayBeBehind) && age < staleCachePeriod

	if isOutage || mayYetPass {
		return now.Add(min(max(age/2, firstRetry), slowestRetry))
	}
	return time.Time{}
}

// Refusal is a claim that a registry did not take.
type Refusal struct {
	Registry string    `json:"registry"`
	ClaimID  string    `json:"claimId"`
	Code     string    `json:"code"`
	Message  string    `json:"message"`
	Since    time.Time `json:"since"`
	// RetryAt is nil for a claim that is refused for good.
	RetryAt *time.Time `json:"retryAt"`
}

// Refusals returns up to limit claims that are set aside, those refused for good first.
func (f *Forwarder) Refusals(ctx context.Context, limit int) ([]Refusal, error) {
	const query = `SELECT url, (SELECT sig_hash FROM claims WHERE claims.seq = refusals.seq),
		code, message, since, retry_at
		FROM refusals WHERE url = ? ORDER BY retry_at, seq LIMIT ?`
	return database.All(ctx, f.DB, scanRefusal, query, f.Settings.URL, limit)
}

func scanRefusal(rows *sql.Rows, r *Refusal) error {
	var retryAt time.Time
	var sigHash []byte
	err := rows.Scan(&r.Registry, &sigHash, &r.Code, &r.Message, database.Time(&r.Since), database.Time(&retryAt))

	var record registry.Record
	copy(record.SigHash[:], sigHash)
	r.ClaimID = record.ID()
	r.RetryAt = httpapi.OrNull(retryAt)
	return err
}

// Retry has a claim that is set aside sent again, or all if seq is 0. It returns how many.
func (f *Forwarder) Retry(ctx context.Context, seq int64) (int64, error) {
	const update = "UPDATE refusals SET since = ?, retry_at = ? WHERE url = ? AND CAST(? AS BIGINT) IN (seq, 0)"
	now := database.Micros(f.Now())
	return f.DB.Exec(ctx, update, now, now, f.Settings.URL, seq)
}

// Drop gives up on a claim that is refused for good, or on all if seq is 0. It returns how many.
func (f *Forwarder) Drop(ctx context.Context, seq int64) (int64, error) {
	const remove = "DELETE FROM refusals WHERE url = ? AND retry_at = 0 AND CAST(? AS BIGINT) IN (seq, 0)"
	return f.DB.Exec(ctx, remove, f.Settings.URL, seq)
}
