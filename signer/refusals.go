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

const (
	// staleCachePeriod is how long a remote's KEY_NOT_FOUND may be its cache's fault.
	staleCachePeriod = 24 * time.Hour

	firstRetry   = 2 * time.Second
	slowestRetry = 10 * time.Minute
)

func (f *Forwarder) dueRetries(ctx context.Context, limit int) ([]registry.Record, error) {
	seqs, err := database.All(ctx, f.DB, database.Column[int64], "SELECT seq FROM refusals WHERE url = ? AND retry_at > 0 AND retry_at <= ? ORDER BY retry_at LIMIT ?",
		f.Settings.URL, database.Micros(f.Now()), limit)
	if err != nil {
		return nil, err
	}
	return f.Ledger.At(ctx, seqs)
}

// settle records the answer to one claim, and reports whether it is refused for good.
func (f *Forwarder) settle(ctx context.Context, tx *database.Tx, seq int64, refusal *client.Error, isRetry bool) (forGood bool, err error) {
	url, now := f.Settings.URL, f.Now()
	if refusal == nil {
		if isRetry {
			err = tx.Exec(ctx, "DELETE FROM refusals WHERE url = ? AND seq = ?", url, seq)
		}
		return false, err
	}
	code, since := terminal.Excerpt(cmp.Or(refusal.Code, "STATUS_"+strconv.Itoa(refusal.Status))), now
	if isRetry { // another reason starts the day anew
		if _, err := database.Row(ctx, tx, "SELECT since FROM refusals WHERE url = ? AND seq = ? AND code = ?", url, seq, code)(database.Time(&since)); err != nil {
			return false, err
		}
	}
	// A claim is "in the future" too while the remote's clock is behind.
	mayPass := code == string(claim.KeyNotFound) || code == string(claim.ClaimExpired)
	var retryAt time.Time
	if age := now.Sub(since); refusal.Temporary() || mayPass && age < staleCachePeriod {
		retryAt = now.Add(min(max(age/2, firstRetry), slowestRetry))
	}
	return retryAt.IsZero(), tx.Exec(ctx, `INSERT INTO refusals (url, seq, code, message, since, retry_at) VALUES (?, ?, ?, ?, ?, ?)
		ON CONFLICT (url, seq) DO UPDATE SET code = excluded.code, message = excluded.message, since = excluded.since, retry_at = excluded.retry_at`,
		url, seq, code, terminal.Excerpt(refusal.Message), database.Micros(since), database.Micros(retryAt))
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
	return database.All(ctx, f.DB, func(rows *sql.Rows, r *Refusal) error {
		var retryAt time.Time
		var sigHash []byte
		err := rows.Scan(&r.Registry, &sigHash, &r.Code, &r.Message, database.Time(&r.Since), database.Time(&retryAt))
		var record registry.Record
		copy(record.SigHash[:], sigHash)
		r.ClaimID, r.RetryAt = record.ID(), httpapi.OrNull(retryAt)
		return err
	}, `SELECT url, (SELECT sig_hash FROM claims WHERE claims.seq = refusals.seq), code, message, since, retry_at
		FROM refusals WHERE url = ? ORDER BY retry_at, seq LIMIT ?`, f.Settings.URL, limit)
}

// Retry has a claim that is set aside sent again, or all if seq is 0. It returns how many.
func (f *Forwarder) Retry(ctx context.Context, seq int64) (int64, error) {
	now := database.Micros(f.Now())
	return f.DB.Exec(ctx, "UPDATE refusals SET since = ?, retry_at = ? WHERE url = ? AND CAST(? AS BIGINT) IN (seq, 0)", now, now, f.Settings.URL, seq)
}

// Drop gives up on a claim that is refused for good, or on all if seq is 0. It returns how many.
func (f *Forwarder) Drop(ctx context.Context, seq int64) (int64, error) {
	return f.DB.Exec(ctx, "DELETE FROM refusals WHERE url = ? AND retry_at = 0 AND CAST(? AS BIGINT) IN (seq, 0)", f.Settings.URL, seq)
}

// ForwardStatus is how far forwarding to one registry has come.
type ForwardStatus struct {
	Registry string `json:"registry"`
	// Backlog counts the claims that the cursor has yet to pass.
	Backlog int64 `json:"backlog"`
	// Oldest is when the first claim that is yet to be delivered arrived here.
	Oldest   *time.Time `json:"oldest"`
	Retrying int64      `json:"retrying"`
	Refused  int64      `json:"refused"`
	// Examples are the first few claims that are set aside.
	Examples []Refusal `json:"examples"`
	Failure  string    `json:"failure"`
}

// NeedsAttention reports whether someone should look at it.
func (s ForwardStatus) NeedsAttention() bool {
	return s.Failure != "" || s.Refused > 0 || s.Oldest != nil && time.Since(*s.Oldest) > time.Hour
}

// Status reads the cursor and the claims that are set aside.
func (f *Forwarder) Status(ctx context.Context) (s ForwardStatus, err error) {
	s.Registry = f.Settings.URL
	var sent, firstRetrying int64
	if _, err := database.Row(ctx, f.DB, "SELECT sent, failure FROM forwards WHERE url = ?", s.Registry)(&sent, &s.Failure); err != nil {
		return s, err
	}
	if _, err := database.Row(ctx, f.DB, `SELECT COUNT(*), COUNT(NULLIF(retry_at, 0)), COALESCE(MIN(CASE WHEN retry_at > 0 THEN seq END), 0)
		FROM refusals WHERE url = ?`, s.Registry)(&s.Refused, &s.Retrying, &firstRetrying); err != nil {
		return s, err
	}
	size, err := f.Ledger.Size(ctx)
	if err != nil {
		return s, err
	}
	s.Backlog, s.Refused = size-sent, s.Refused-s.Retrying
	oldest, err := f.Ledger.At(ctx, []int64{cmp.Or(firstRetrying, sent+1)})
	if err != nil {
		return s, err
	}
	if len(oldest) > 0 {
		s.Oldest = &oldest[0].IngestedAt
	}
	s.Examples, err = f.Refusals(ctx, 3)
	return s, err
}
