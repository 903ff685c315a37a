package mirror

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/system/pause"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
	"github.com/mir-keyd/mir-keyd/registry"
)

// copyPage stores the next page, and moves the cursor in s only once that is durable.
func (m *Mirror) copyPage(ctx context.Context, source *client.Client, s *Status) (more bool, err error) {
	page, err := source.Page(ctx, client.Query{Domain: s.Domain, Order: client.ByArrival, Cursor: s.cursor})
	if err != nil {
		return false, err
	}
	outcomes, ingestErr := m.ingest(ctx, s.Domain, page.Records)

	// A page without a cursor will be read again, so its claims are not counted as skipped.
	canAdvance := page.Pagination.Cursor != ""

	// A skipped claim is not read again before a rewind. So only a verdict on the claim may
	// skip it. A failed lookup or write, or a verdict that may be our clock's fault, holds the cursor.
	var skipped int64
	for i, outcome := range outcomes {
		if outcome.Err == nil {
			continue
		}
		refusal := httpapi.Public(outcome.Err)
		erasedHere := refusal.Status == http.StatusGone
		undecided := refusal.Status == http.StatusServiceUnavailable
		clockMayBeBehind := refusal.Code == string(claim.ClaimExpired) // also said of a claim "in the future"
		switch {
		case erasedHere: // as intended, so not worth counting
		case undecided, clockMayBeBehind:
			return false, outcome.Err
		case canAdvance:
			skipped++
			id := terminal.Excerpt(page.Records[i].ClaimID)
			m.Log.Warn("skipped a mirrored claim", "registry", s.Registry, "claim", id, "error", outcome.Err)
		}
	}
	if err := cmp.Or(ingestErr, ctx.Err()); err != nil {
		return false, err
	}
	if !canAdvance {
		return false, nil
	}

	s.cursor = page.Pagination.Cursor
	s.Skipped += skipped
	return page.Pagination.HasMore, nil
}

// newKeyWait outlasts the verifier's pause between lookups of one domain.
const newKeyWait = 4 * time.Second

// ingest verifies and stores those records that are domain's. A key that is not found
// may be newer than the last lookup, so it gets a second one.
func (m *Mirror) ingest(ctx context.Context, domain string, records []client.Record) ([]registry.Outcome, error) {
	texts := make([]jsontext.Value, len(records))
	for i, record := range records {
		texts[i] = jsontext.Value(record.Claim)
	}
	accepts := func(claimed string) bool { return claimed == domain }

	outcomes, err := m.Registry.Ingest(ctx, texts, accepts)
	if !slices.ContainsFunc(outcomes, isKeyNotFound) {
		return outcomes, err
	}
	pause.For(ctx, newKeyWait)
	return m.Registry.Ingest(ctx, texts, accepts)
}

func isKeyNotFound(o registry.Outcome) bool {
	return o.Err != nil && httpapi.Public(o.Err).Code == string(claim.KeyNotFound)
}
