package registry

import (
	"encoding/hex"
	"math"
	"strings"
)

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

// bounds is every condition but those on subject and stream.
func (q Query) bounds() (string, []any) {
	where, args := q.indexRange()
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
func (q Query) indexRange() (string, []any) {
	if q.byArrival() {
		// The plus signs keep both planners off the index by time.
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

// inStreams continues a condition that reads another index than the streams'.
func (q Query) inStreams() (string, []any) {
	streams, args := q.streams()
	if streams == "" {
		return "", nil
	}
	return " AND +stream IN (SELECT id FROM streams WHERE " + streams + ")", args
}

// subjectFilter reads nothing but the subject's index. That is exact enough for counting.
func (q Query) subjectFilter() (string, []any) {
	where, args := q.bounds()
	streams, streamArgs := q.inStreams()
	args = append(args, shortKey(q.subject))
	return where + " AND subject_key = ?" + streams, append(args, streamArgs...)
}

// selection returns SQL for the sequence numbers of the first matches: in order,
// or in any order if q has none. Each form reads one index, so its cost does not
// grow with the ledger.
func (q Query) selection(postgres bool, limit int) (query string, args []any) {
	switch {
	case q.subject != "":
		query, args = q.selectBySubject()
	case postgres:
		query, args = q.selectByStreamInPostgres(limit)
	default:
		query, args = q.selectByStreamInSQLite()
	}
	if q.order != "" {
		query += " ORDER BY " + q.sortKey()
	}
	return query + " LIMIT ?", append(args, limit)
}

func (q Query) selectBySubject() (string, []any) {
	where, args := q.subjectFilter()
	if q.byArrival() { // sort the subject's claims, rather than walk the ledger
		where = "seq IN (SELECT seq FROM claims WHERE +" + where + ")"
	}
	if q.order != "" { // a listing, unlike a count, must be exact
		subject, _ := hex.DecodeString(q.subject) // checked by ParseQuery
		where += " AND subject = ?"
		args = append(args, subject)
	}
	return "SELECT seq FROM claims WHERE " + where, args
}

// selectByStreamInPostgres takes the first matches of each stream. ANY and a sort on
// stream, where "=" would do, leave the planner one index that avoids a sort.
func (q Query) selectByStreamInPostgres(limit int) (string, []any) {
	bounds, args := q.bounds()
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
	bounds, args := q.bounds()
	streams, streamArgs := q.streams()
	index := "claims_by_time"
	if q.byArrival() {
		index = "claims_by_arrival"
	}

	query := "SELECT seq FROM claims INDEXED BY " + index + " WHERE " + bounds +
		" AND stream IN (SELECT id FROM streams WHERE " + streams + ")"
	return query, append(args, streamArgs...)
}
