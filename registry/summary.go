package registry

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/protocol/retraction"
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
	// Claims that are retracted, or that a copy stands in for, are in no other count.
	Retracted  int64 `json:"retracted"`
	Superseded int64 `json:"superseded"`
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
	q.last = allShown
	q, err := l.narrowToShown(ctx, q)
	if err != nil {
		return err
	}
	m, err := l.matchSubject(ctx, q)
	if err != nil {
		return err
	}
	newest, err := m.takeCensus(ctx, maxSummarised+1)
	if err != nil {
		return err
	}
	sum.Capped = len(newest.claims) > maxSummarised
	if sum.Capped {
		newest.claims = newest.claims[:maxSummarised]
	}
	related, err := l.familiesIn(ctx, newest)
	if err != nil {
		return err
	}

	counted := map[uint64]bool{}
	for _, one := range newest.claims {
		stream := newest.streams[one.Group]
		family, hasFamily := related.bySeq[one.Row]
		switch {
		case q.claimType == "" && retraction.IsType(stream.domain, stream.claimType): // it reports no event
		case hasFamily && counted[family]:
			sum.Superseded++
		case hasFamily && related.retracted[family]:
			sum.Retracted++
		default:
			sum.add(stream, time.Unix(0, one.Time).UTC())
		}
		if hasFamily {
			counted[family] = true
		}
	}
	if !sum.Capped {
		return nil
	}

	m.part.Descending = false
	oldest, err := m.list.First(ctx, m.part, 1)
	for _, one := range oldest {
		sum.FirstSeen = new(time.Unix(0, one.Time).UTC())
	}
	return err
}

// add takes the claims that count, newest first.
func (sum *summary) add(stream streamName, at time.Time) {
	sum.Total++
	sum.ByDomain[stream.domain]++
	sum.ByType[stream.claimType]++
	sum.ByPeriod[periods[sum.Interval](at)]++
	sum.FirstSeen = &at
	if sum.LastSeen == nil {
		sum.LastSeen = &at
	}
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
