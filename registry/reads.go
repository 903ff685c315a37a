package registry

import (
	"context"
	"net/http"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/httpapi"
)

const (
	maxIDs = 100

	// A record changes only by erasure, which must take effect within five minutes.
	recordMaxAge = 4 * time.Minute
	// Listings and standing change all the time, so caches revalidate them.
	revalidate = 0
)

func (s *Service) getClaim(w http.ResponseWriter, r *http.Request) error {
	record, err := s.Ledger.Get(r.Context(), r.PathValue("id"))
	if err != nil {
		return err
	}
	return httpapi.SendCacheable(w, r, recordMaxAge, record.AppendJSON(nil))
}

// describer returns one value for each record, in order.
type describer[V any] = func(context.Context, ...*Record) ([]V, error)

// answerOne serves what describe says of the claim whose ID is in the path.
func answerOne[V httpapi.Appender](s *Service, w http.ResponseWriter, r *http.Request, describe describer[V]) error {
	record, err := s.Ledger.Get(r.Context(), r.PathValue("id"))
	if err != nil {
		return err
	}
	values, err := describe(r.Context(), record)
	if err != nil {
		return err
	}
	return httpapi.SendCacheable(w, r, revalidate, values[0].AppendJSON(nil))
}

// answerEach serves a batch of the form {claimIds: [...]}. describe gets nil for an
// ID that is unknown or erased.
func answerEach[V httpapi.Appender](s *Service, w http.ResponseWriter, r *http.Request, describe describer[V]) error {
	items, err := httpapi.Batch(r, "claimIds", maxIDs, httpapi.MaxBody)
	if err != nil {
		return err
	}
	ids := make([]string, len(items))
	for i, item := range items {
		ids[i], err = httpapi.String("each of claimIds", item)
		if err != nil {
			return err
		}
	}

	records, err := s.Ledger.lookUpShown(r.Context(), ids...)
	if err != nil {
		return err
	}
	results := make([]httpapi.Result, len(records))
	for i, record := range records {
		results[i].Err = servable(record)
		if results[i].Err != nil {
			records[i] = nil
		}
	}

	values, err := describe(r.Context(), records...)
	if err != nil {
		return err
	}
	for i, value := range values {
		results[i].Status = http.StatusOK
		results[i].Value = value
	}
	httpapi.SendBatch(w, results)
	return nil
}

func (s *Service) getClaims(w http.ResponseWriter, r *http.Request) error {
	themselves := func(_ context.Context, records ...*Record) ([]*Record, error) { return records, nil }
	return answerEach(s, w, r, themselves)
}

// requestedQuery reads a query whose subject may be in the path.
func requestedQuery(r *http.Request, names ...string) (Query, error) {
	params, err := httpapi.Params(r, names...)
	if err != nil {
		return Query{}, err
	}
	if subject := r.PathValue("hash"); subject != "" {
		if params.Has("subject") {
			return Query{}, httpapi.Invalid("subject", "the subject is in the path already; remove the parameter")
		}
		params.Set("subject", subject)
	}
	return ParseQuery(params)
}

func (s *Service) listClaims(w http.ResponseWriter, r *http.Request) error {
	query, err := requestedQuery(r, queryParams...)
	if err != nil {
		return err
	}
	page, err := s.Ledger.Find(r.Context(), query)
	if err != nil {
		return err
	}

	out := make([]byte, 0, 256+704*len(page.Records))
	out = append(out, `{"data":[`...)
	for i := range page.Records {
		if i > 0 {
			out = append(out, ',')
		}
		out = page.Records[i].AppendJSON(out)
	}
	pagination := httpapi.Marshal(struct {
		Cursor      *string `json:"cursor"`
		HasMore     bool    `json:"hasMore"`
		Total       int     `json:"total"`
		TotalCapped bool    `json:"totalCapped"`
	}{
		Cursor:      httpapi.OrNull(page.Cursor),
		HasMore:     page.HasMore,
		Total:       page.Total,
		TotalCapped: page.TotalCapped,
	})
	out = append(out, `],"pagination":`...)
	out = append(out, pagination...)
	out = append(out, '}')
	return httpapi.SendCacheable(w, r, revalidate, out)
}

// SendOutcomes answers a batch of writes.
func SendOutcomes(w http.ResponseWriter, outcomes []Outcome) {
	results := make([]httpapi.Result, len(outcomes))
	for i, outcome := range outcomes {
		results[i] = outcome.Result()
	}
	httpapi.SendBatch(w, results)
}
