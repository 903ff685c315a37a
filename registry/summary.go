package registry

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
)

// summary is counts, and deliberately no score.
type summary struct {
	Subject string `json:"subject"`
	Total   int64  `json:"total"`
	// Capped means that the counts are of the newest maxSummarised claims only.
	Capped    bool             `json:"capped,omitzero"`
	FirstSeen *time.Time       `json:"firstSeen"`
	LastSeen  *time.Time       `json:"lastSeen"`
	ByType    map[string]int64 `json:"byType"`
	ByDomain  map[string]int64 `json:"byDomain"`
	Interval  string           `json:"interval"`
	ByPeriod  map[string]int64 `json:"byPeriod"`
}

// periods name the day, ISO week or month of an instant in UTC.
var periods = map[string]func(time.Time) string{
	"day":   func(t time.Time) string { return t.Format(time.DateOnly) },
	"month": func(t time.Time) string { return t.Format("2006-01") },
	"week": func(t time.Time) string {
		year, week := t.ISOWeek()
		return fmt.Sprintf("%04d-W%02d", year, week)
	},
}

func parseInterval(text string) (string, error) {
	text = strings.ToLower(text)
	if periods[text] == nil {
		return "", errors.New("must be day, week or month")
	}
	return text, nil
}

func (s *Service) summary(w http.ResponseWriter, r *http.Request) error {
	query, err := requestedQuery(r, "interval", "domain", "type", "after", "since", "before")
	if err != nil {
		return err
	}
	sum := summary{
		Subject:  query.subject,
		Interval: "month",
		ByType:   map[string]int64{},
		ByDomain: map[string]int64{},
		ByPeriod: map[string]int64{},
	}
	if err := param(r.URL.Query(), "interval", &sum.Interval, parseInterval); err != nil {
		return err
	}

	if err := s.Ledger.summarise(r.Context(), query, &sum); err != nil {
		return err
	}
	return httpapi.SendCacheable(w, r, revalidate, httpapi.Marshal(sum))
}

// maxSummarised keeps a subject with millions of claims from holding up other queries.
const maxSummarised = 20_000

func (l *Ledger) summarise(ctx context.Context, q Query, sum *summary) error {
	q, err := l.narrowToShown(ctx, q)
	if err != nil {
		return err
	}
	where, args := q.subjectFilter()
	matches := " FROM claims WHERE " + where
	newest := "SELECT stream, ts" + matches + " ORDER BY ts DESC, seq DESC LIMIT " + strconv.Itoa(maxSummarised)
	err = l.countDays(ctx, newest, args, sum)
	if err != nil || sum.Total < maxSummarised {
		return err
	}

	beyond := "SELECT 1" + matches + " LIMIT 1 OFFSET " + strconv.Itoa(maxSummarised)
	sum.Capped, err = database.Value[bool](ctx, l.db, beyond, args...)
	if !sum.Capped {
		return err
	}
	earliest, err := database.Value[int64](ctx, l.db, "SELECT ts"+matches+" ORDER BY ts LIMIT 1", args...)
	sum.FirstSeen = new(time.Unix(0, earliest).UTC())
	return err
}

// countDays adds to sum the claims whose stream and ts a query selects.
func (l *Ledger) countDays(ctx context.Context, selection string, args []any, sum *summary) error {
	// Division rounds toward zero, so a date before 1970 needs a correction.
	const day = "(ts / 86400000000000 - CASE WHEN ts % 86400000000000 < 0 THEN 1 ELSE 0 END)"
	query := "SELECT domain, " + wholeType + `, n, earliest, latest
		FROM (SELECT stream, COUNT(*) AS n, MIN(ts) AS earliest, MAX(ts) AS latest
		FROM (` + selection + ") AS chosen GROUP BY stream, " + day + ") AS days JOIN streams ON id = stream"

	// Each row is one day of one stream, so it lies within one period.
	addDay := func(rows *sql.Rows) error {
		var domain, claimType string
		var count, earliest, latest int64
		if err := rows.Scan(&domain, &claimType, &count, &earliest, &latest); err != nil {
			return err
		}
		first := time.Unix(0, earliest).UTC()
		last := time.Unix(0, latest).UTC()

		sum.Total += count
		sum.ByDomain[domain] += count
		sum.ByType[claimType] += count
		sum.ByPeriod[periods[sum.Interval](first)] += count
		if sum.FirstSeen == nil || first.Before(*sum.FirstSeen) {
			sum.FirstSeen = &first
		}
		if sum.LastSeen == nil || last.After(*sum.LastSeen) {
			sum.LastSeen = &last
		}
		return nil
	}
	return database.Each(ctx, l.db, addDay, query, args...)
}

// hints let a client choose which registry to ask first.
func (s *Service) hints(w http.ResponseWriter, r *http.Request) error {
	query, err := requestedQuery(r, "subject", "domain", "type")
	if err != nil {
		return err
	}
	var hint struct {
		Count            int     `json:"count"`
		CountCapped      bool    `json:"countCapped"`
		NewestIngestedAt *string `json:"newestIngestedAt"`
		LogSize          int64   `json:"logSize"`
	}

	query.order = latestArrival
	query.limit = 1
	page, err := s.Ledger.Find(r.Context(), query)
	if err != nil {
		return err
	}
	hint.Count = page.Total
	hint.CountCapped = page.TotalCapped
	if len(page.Records) > 0 {
		hint.NewestIngestedAt = new(page.Records[0].IngestedAt.Format(ingestedLayout))
	}

	hint.LogSize, err = s.Ledger.shownSize(r.Context())
	if err != nil {
		return err
	}
	return httpapi.SendCacheable(w, r, revalidate, httpapi.Marshal(hint))
}
