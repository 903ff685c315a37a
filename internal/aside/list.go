package aside

import (
	"context"
	"database/sql"
	"slices"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
)

// Key identifies a claim in a list: by its place in the ledger, or by its ID.
type Key interface{ int64 | string }

// List is the claims that one cursor has set aside. A row's retry_at is when it is
// due to be tried again, or 0 if it is refused for good.
type List[K Key] struct {
	registry  string
	table     string
	keyColumn string
	// The list is the rows in which scopeColumns have the values in scope.
	scopeColumns []string
	scope        []any
}

// OfForward returns the claims that a registry did not take, by sequence number.
func OfForward(url string) List[int64] {
	return List[int64]{
		registry:     url,
		table:        "refusals",
		keyColumn:    "seq",
		scopeColumns: []string{"url"},
		scope:        []any{url},
	}
}

// OfMirror returns the claims of a domain that were not taken from a registry, by ID.
func OfMirror(url, domain string) List[string] {
	return List[string]{
		registry:     url,
		table:        "mirror_refusals",
		keyColumn:    "claim_id",
		scopeColumns: []string{"url", "domain"},
		scope:        []any{url, domain},
	}
}

// sql fills in a statement's names. {mine} takes the values of the scope, as [List.args] places them.
func (l List[K]) sql(statement string) string {
	statement = strings.ReplaceAll(statement, "{table}", l.table)
	statement = strings.ReplaceAll(statement, "{key}", l.keyColumn)
	statement = strings.ReplaceAll(statement, "{scope}", strings.Join(l.scopeColumns, ", "))
	statement = strings.ReplaceAll(statement, "{scope values}", strings.Repeat("?, ", len(l.scope)-1)+"?")
	return strings.ReplaceAll(statement, "{mine}", strings.Join(l.scopeColumns, " = ? AND ")+" = ?")
}

func (l List[K]) args(rest ...any) []any { return slices.Concat(l.scope, rest) }

// Refusal is a claim that is set aside, as it is shown.
type Refusal struct {
	Registry string    `json:"registry"`
	ClaimID  string    `json:"claimId"`
	Code     string    `json:"code"`
	Message  string    `json:"message"`
	Since    time.Time `json:"since"`
	// RetryAt is nil for a claim that is refused for good.
	RetryAt *time.Time `json:"retryAt"`
}

// Entry is one claim of a list. Its ClaimID is left to the caller, who knows what the key means.
type Entry[K Key] struct {
	Refusal
	Key   K
	Cause string
}

const selectEntries = "SELECT {key}, cause, code, message, since, retry_at FROM {table} WHERE {mine} "

func (l List[K]) scan(rows *sql.Rows, e *Entry[K]) error {
	var retryAt time.Time
	err := rows.Scan(&e.Key, &e.Cause, &e.Code, &e.Message, database.Time(&e.Since), database.Time(&retryAt))
	e.Registry = l.registry
	e.RetryAt = httpapi.OrNull(retryAt)
	return err
}

// Entries returns up to limit claims, those refused for good first.
func (l List[K]) Entries(ctx context.Context, q database.Querier, limit int) ([]Entry[K], error) {
	return database.All(ctx, q, l.scan, l.sql(selectEntries+"ORDER BY retry_at, {key} LIMIT ?"), l.args(limit)...)
}

// Due returns up to limit claims whose time has come. Those that wait together take turns to be first.
func (l List[K]) Due(ctx context.Context, q database.Querier, now time.Time, limit int) ([]Entry[K], error) {
	const query = selectEntries + "AND retry_at > 0 AND retry_at <= ? ORDER BY retry_at, tried, {key} LIMIT ?"
	return database.All(ctx, q, l.scan, l.sql(query), l.args(database.Micros(now), limit)...)
}

// Find returns one claim, and whether the list has it.
func (l List[K]) Find(ctx context.Context, q database.Querier, key K) (Entry[K], bool, error) {
	found, err := database.All(ctx, q, l.scan, l.sql(selectEntries+"AND {key} = ?"), l.args(key)...)
	if err != nil || len(found) == 0 {
		return Entry[K]{}, false, err
	}
	return found[0], true, nil
}

// Count returns how many claims are being retried, and how many are refused for good.
func (l List[K]) Count(ctx context.Context, q database.Querier) (retrying, refused int64, err error) {
	const query = "SELECT COUNT(NULLIF(retry_at, 0)), COUNT(*) - COUNT(NULLIF(retry_at, 0)) FROM {table} WHERE {mine}"
	_, err = database.Row(ctx, q, l.sql(query), l.scope...)(&retrying, &refused)
	return retrying, refused, err
}

// Retry makes a claim due, or all for the zero key. It returns how many.
func (l List[K]) Retry(ctx context.Context, tx *database.Tx, key K, now time.Time) (int64, error) {
	at := database.Micros(now)
	return l.change(ctx, tx, "UPDATE {table} SET since = ?, retry_at = ? WHERE {mine}", key, at, at)
}

// Drop forgets a claim that is refused for good, or all of those for the zero key. It returns how many.
func (l List[K]) Drop(ctx context.Context, tx *database.Tx, key K) (int64, error) {
	return l.change(ctx, tx, "DELETE FROM {table} WHERE retry_at = 0 AND {mine}", key)
}

// Clear forgets every claim, for a cursor that starts over.
func (l List[K]) Clear(ctx context.Context, tx *database.Tx) error {
	return tx.Exec(ctx, l.sql("DELETE FROM {table} WHERE {mine}"), l.scope...)
}

// change runs a statement that ends in {mine} on one claim, or on all for the zero key.
func (l List[K]) change(ctx context.Context, tx *database.Tx, statement string, key K, values ...any) (int64, error) {
	var all K
	values = append(values, l.scope...)
	if key != all {
		statement += " AND {key} = ?"
		values = append(values, key)
	}
	return tx.Change(ctx, l.sql(statement), values...)
}
