package registry

import (
	"context"
	"encoding/hex"
	"math"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// sortOrder is how a listing is sorted. Ties are broken by arrival.
type sortOrder string

// The orders. Only firstArrival lets a reader follow a growing ledger.
const (
	newestFirst  sortOrder = "timestamp:desc"
	oldestFirst  sortOrder = "timestamp:asc"
	firstArrival sortOrder = "ingested:asc"
	// latestArrival serves hints, and cannot be asked for.
	latestArrival sortOrder = "ingested:desc"
)

var orders = []sortOrder{newestFirst, oldestFirst, firstArrival}

// Limits of a listing.
const (
	defaultLimit = 50
	maxLimit     = 200
	// maxPageBytes ends a page early only if its claims are padded with white space.
	maxPageBytes = 1 << 20
	// maxTotal stops the count, so that a page costs the same in any ledger.
	maxTotal = 1000
)

// Query selects claims. [ParseQuery] makes one.
type Query struct {
	subject, domain, claimType string
	// after and before are exclusive, in nanoseconds.
	after, before int64
	order         sortOrder
	limit         int
	from          *position
	// first and last are the sequence numbers that a listing by arrival has to read.
	first, last int64
}

// position is the last claim of the page before.
type position struct{ timestamp, seq int64 }

// Page is a part of a listing.
type Page struct {
	Records []Record
	// Cursor continues the listing. In order of arrival it is set on the last page too.
	Cursor  string
	HasMore bool
	Total   int
	// TotalCapped means that there are more than Total.
	TotalCapped bool
}

// Nanoseconds cover the years 1678 to 2262. Claims cannot be later; earlier ones
// all count as the first instant.
func claimNanos(t time.Time) int64 { return max(boundNanos(t), math.MinInt64+1) }

func boundNanos(t time.Time) int64 { return int64(t.Sub(time.Unix(0, 0))) } // Sub saturates

// Find returns one page.
func (l *Ledger) Find(ctx context.Context, q Query) (page Page, err error) {
	if q.first, q.last, err = l.span(ctx, q); err != nil {
		return page, err
	}
	selection, args := q.selection(l.db.IsPostgres(), q.limit+1)
	page.Records, err = database.All(ctx, l.db, scanRecord, selectRecords+"WHERE seq IN ("+selection+") ORDER BY "+q.sortKey(), args...)
	if err != nil {
		return page, err
	}
	kept := 0
	for size := 0; kept < min(len(page.Records), q.limit) && size < maxPageBytes; kept++ {
		size += len(page.Records[kept].Claim)
	}
	page.Records, page.HasMore = page.Records[:kept], kept < len(page.Records)
	if n := len(page.Records); page.HasMore || q.order == firstArrival && n > 0 {
		page.Cursor = encodeCursor(q.order, position{page.Records[n-1].timestamp, page.Records[n-1].Seq})
	}
	if page.Total = len(page.Records); page.HasMore || q.from != nil {
		page.Total, page.TotalCapped, err = l.count(ctx, q)
	}
	return page, err
}

func (l *Ledger) count(ctx context.Context, q Query) (total int, capped bool, err error) {
	q.order, q.from = "", nil
	selection, args := q.selection(l.db.IsPostgres(), maxTotal+1)
	total, err = database.Value[int](ctx, l.db, "SELECT COUNT(*) FROM ("+selection+") AS matches", args...)
	return min(total, maxTotal), total > maxTotal, err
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

// bounds merges the time range and the cursor into one range of an index.
func (q Query) bounds() (string, []any) {
	if q.byArrival() {
		if q.from != nil {
			q.first = max(q.first, q.from.seq+1)
		}
		// The plus signs keep both planners off the index by time.
		return "seq BETWEEN ? AND ? AND +ts > ? AND +ts < ?", []any{q.first, q.last, q.after, q.before}
	}
	lower, upper := position{q.after, math.MaxInt64}, position{q.before, 0}
	switch {
	case q.from == nil:
	case q.order == newestFirst && q.from.timestamp < q.before:
		upper = *q.from
	case q.order == oldestFirst && q.from.timestamp > q.after:
		lower = *q.from
	}
	return "(ts, seq) > (?, ?) AND (ts, seq) < (?, ?)", []any{lower.timestamp, lower.seq, upper.timestamp, upper.seq}
}

func (q Query) streams() (condition string, args []any) {
	var tests []string
	if q.domain != "" {
		tests, args = append(tests, "domain = ?"), append(args, q.domain)
	}
	if q.claimType != "" {
		tests, args = append(tests, "type = ?"), append(args, q.claimType)
	}
	return strings.Join(tests, " AND "), args
}

// subjectFilter reads nothing but the subject's index. That is exact enough for counting.
func (q Query) subjectFilter() (string, []any) {
	where, args := q.bounds()
	where, args = where+" AND subject_key = ?", append(args, shortKey(q.subject))
	if streams, streamArgs := q.streams(); streams != "" {
		where, args = where+" AND +stream IN (SELECT id FROM streams WHERE "+streams+")", append(args, streamArgs...)
	}
	return where, args
}

// selection returns SQL for the sequence numbers of the first matches: in order,
// or in any order if q has none. Each form reads one index, so its cost does not
// grow with the ledger.
func (q Query) selection(postgres bool, limit int) (string, []any) {
	bounds, args := q.bounds()
	streams, streamArgs := q.streams()
	tail := " LIMIT ?"
	if q.order != "" {
		tail = " ORDER BY " + q.sortKey() + tail
	}
	switch {
	case q.subject != "":
		where, args := q.subjectFilter()
		if q.byArrival() { // sort the subject's claims, rather than walk the ledger
			where = "seq IN (SELECT seq FROM claims WHERE +" + where + ")"
		}
		if q.order != "" {
			subject, _ := hex.DecodeString(q.subject) // checked by ParseQuery
			where, args = where+" AND subject = ?", append(args, subject)
		}
		return "SELECT seq FROM claims WHERE " + where + tail, append(args, limit)
	case postgres:
		// ANY and a sort on stream, where "=" would do, leave the planner one
		// index that avoids a sort.
		order := "stream, "
		if strings.HasSuffix(q.sortKey(), "DESC") {
			order = "stream DESC, "
		}
		return "SELECT seq FROM streams, LATERAL (SELECT seq, ts FROM claims WHERE stream = ANY (ARRAY[streams.id]) AND " + bounds +
				" ORDER BY " + order + q.sortKey() + " LIMIT ?) AS firsts WHERE " + streams + tail,
			append(append(append(args, limit), streamArgs...), limit)
	default:
		// SQLite leaves each stream as soon as its rows can no longer make the page.
		index := "claims_by_time"
		if q.byArrival() {
			index = "claims_by_arrival"
		}
		return "SELECT seq FROM claims INDEXED BY " + index + " WHERE " + bounds + " AND stream IN (SELECT id FROM streams WHERE " + streams + ")" + tail,
			append(append(args, streamArgs...), limit)
	}
}
