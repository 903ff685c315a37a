package registry

import (
	"context"
	"math"
	"time"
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
	subject, domain, claimType, key string
	// after and before are exclusive, in nanoseconds.
	after, before int64
	order         sortOrder
	limit         int
	from          *position
	// first and last are the sequence numbers outside of which no claim matches.
	first, last int64
	// If hidesSome is set, no claim after lastShown matches.
	lastShown int64
	hidesSome bool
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
	q.first, q.last, err = l.span(ctx, q)
	if err != nil {
		return page, err
	}
	q, err = l.narrowToShown(ctx, q)
	if err != nil {
		return page, err
	}
	if q.key != "" {
		span, found, err := spanOf(ctx, l.db, q.key)
		if !found {
			return Page{Records: []Record{}}, err
		}
		q = q.within(span)
	}
	var found matches = streamMatches{db: l.db, query: q}
	if q.subject != "" {
		found, err = l.matchSubject(ctx, q)
		if err != nil {
			return page, err
		}
	}
	page.Records, err = found.first(ctx, q.limit+1) // one more tells whether there are more
	if err != nil {
		return page, err
	}

	kept := pageLength(page.Records, q.limit)
	page.HasMore = kept < len(page.Records)
	page.Records = page.Records[:kept]

	canBeFollowed := q.order == firstArrival && kept > 0
	if page.HasMore || canBeFollowed {
		last := &page.Records[kept-1]
		page.Cursor = encodeCursor(q.order, position{timestamp: last.timestamp, seq: last.Seq})
	}

	page.Total = kept
	if page.HasMore || q.from != nil {
		page.Total, err = found.count(ctx, maxTotal+1)
		page.TotalCapped = page.Total > maxTotal
		page.Total = min(page.Total, maxTotal)
	}
	return page, err
}

// matches are the claims of a query.
type matches interface {
	// first returns up to limit of those that follow the cursor.
	first(ctx context.Context, limit int) ([]Record, error)
	// count counts those on all pages, up to limit.
	count(ctx context.Context, limit int) (int, error)
}

// pageLength returns how many of the first records fit on a page.
func pageLength(records []Record, limit int) int {
	kept := 0
	size := 0
	for kept < min(len(records), limit) && size < maxPageBytes {
		size += len(records[kept].Claim)
		kept++
	}
	return kept
}
