package registry

import (
	"context"
	"math"
	"strings"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// streamMatches is a query without a subject.
type streamMatches struct {
	db    *database.DB
	query Query
}

func (m streamMatches) first(ctx context.Context, limit int) ([]Record, error) {
	selection, args := m.query.selection(m.db.IsPostgres(), limit)
	query := selectRecords + "WHERE seq IN (" + selection + ") ORDER BY " + m.query.sortKey()
	return database.All(ctx, m.db, scanRecord, query, args...)
}

func (m streamMatches) count(ctx context.Context, limit int) (int, error) {
	q := m.query
	q.order = ""
	q.from = nil
	selection, args := q.selection(m.db.IsPostgres(), limit)
	return database.Value[int](ctx, m.db, "SELECT COUNT(*) FROM ("+selection+") AS matches", args...)
}

func (q Query) byArrival() bool { return q.order == firstArrival || q.order == latestArrival }

func (q Query) sortKey() string {
	switch q.order {
	case newestFirst:
		return "ts DESC, seq DESC"
	case firstArrival:
		return "seq"
	case latestArrival:
		return "seq DESC"
	}
	return "ts, seq"
}

// firstToRead is where a listing by arrival goes on.
func (q Query) firstToRead() int64 {
	if q.from == nil {
		return q.first
	}
	return max(q.first, q.from.seq+1)
}

// bounds is every condition but those on the stream.
func (q Query) bounds(postgres bool) (string, []any) {
	where, args := q.indexRange(postgres)
	if q.key != "" {
		// The index has seq, so only rows within the key's span are read. Without the CASE,
		// PostgreSQL would expect few matches, and sort them all instead of following the index.
		where += " AND CASE WHEN seq BETWEEN ? AND ? THEN signer_key = ? ELSE FALSE END"
		args = append(args, q.first, q.last, shortKey(q.key))
	}
	if q.hidesSome { // the plus sign keeps both planners on the index that they would use without this
		where += " AND +seq <= ?"
		args = append(args, q.lastShown)
	}
	return where, args
}

// indexRange merges the time range and the cursor into one range of an index.
func (q Query) indexRange(postgres bool) (string, []any) {
	if q.byArrival() && postgres {
		// PostgreSQL takes a range that it has no statistics for to hold one row in 200. It then expects less
		// than a page, and reads and sorts the whole stream instead of stopping early in the index. It expects
		// half of the rows to pass a CASE, and does not see a range in a comparison of rows.
		const where = "seq >= ? AND (seq, ts) <= (?, ?) AND CASE WHEN ts > ? THEN ts < ? ELSE FALSE END"
		return where, []any{q.firstToRead(), q.last, int64(math.MaxInt64), q.after, q.before}
	}
	if q.byArrival() {
		// The plus signs keep SQLite off the index by time.
		return "seq BETWEEN ? AND ? AND +ts > ? AND +ts < ?", []any{q.firstToRead(), q.last, q.after, q.before}
	}

	// The cursor may only narrow the time range, at the end where the listing starts.
	lower := position{timestamp: q.after, seq: math.MaxInt64}
	upper := position{timestamp: q.before, seq: 0}
	switch {
	case q.from == nil:
	case q.order == newestFirst && q.from.timestamp < q.before:
		upper = *q.from
	case q.order == oldestFirst && q.from.timestamp > q.after:
		lower = *q.from
	}
	args := []any{lower.timestamp, lower.seq, upper.timestamp, upper.seq}
	return "(ts, seq) > (?, ?) AND (ts, seq) < (?, ?)", args
}

func (q Query) streams() (condition string, args []any) {
	var tests []string
	if q.domain != "" {
		tests = append(tests, "domain = ?")
		args = append(args, q.domain)
	}
	if q.claimType != "" {
		tests = append(tests, typeIs(q.claimType))
		args = append(args, q.claimType)
	}
	return strings.Join(tests, " AND "), args
}

// selection returns SQL for the sequence numbers of the first matches: in order,
// or in any order if q has none. Each form reads one index, so its cost does not
// grow with the ledger.
func (q Query) selection(postgres bool, limit int) (query string, args []any) {
	if postgres {
		query, args = q.selectByStreamInPostgres(limit)
	} else {
		query, args = q.selectByStreamInSQLite()
	}
	if q.order != "" {
		query += " ORDER BY " + q.sortKey()
	}
	return query + " LIMIT ?", append(args, limit)
}

// selectByStreamInPostgres takes the first matches of each stream. ANY and a sort on
// stream, where "=" would do, leave the planner one index that avoids a sort.
func (q Query) selectByStreamInPostgres(limit int) (string, []any) {
	bounds, args := q.bounds(true)
	streams, streamArgs := q.streams()
	order := "stream, "
	if strings.HasSuffix(q.sortKey(), "DESC") {
		order = "stream DESC, "
	}

	firsts := "SELECT seq, ts FROM claims WHERE stream = ANY (ARRAY[streams.id]) AND " + bounds +
		" ORDER BY " + order + q.sortKey() + " LIMIT ?"
	args = append(args, limit)
	query := "SELECT seq FROM streams, LATERAL (" + firsts + ") AS firsts WHERE " + streams
	return query, append(args, streamArgs...)
}

// selectByStreamInSQLite relies on SQLite to leave each stream as soon as its rows can
// no longer make the page.
func (q Query) selectByStreamInSQLite() (string, []any) {
	bounds, args := q.bounds(false)
	streams, streamArgs := q.streams()
	index := "claims_by_time"
	if q.byArrival() {
		index = "claims_by_arrival"
	}

	query := "SELECT seq FROM claims INDEXED BY " + index + " WHERE " + bounds +
		" AND stream IN (SELECT id FROM streams WHERE " + streams + ")"
	return query, append(args, streamArgs...)
}
