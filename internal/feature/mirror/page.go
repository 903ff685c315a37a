package mirror

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"net/http"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/internal/aside"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
)

// The source chooses what is set aside, so these bound what it can have stored for one domain.
const (
	maxSetAside = 100_000
	maxCursor   = 2048
)

type answer = aside.Answer[string]

func readPage(ctx context.Context, source *client.Client, domain, position string) (client.Page, error) {
	page, err := source.Page(ctx, client.Query{Domain: domain, Order: client.ByArrival, Cursor: position})
	if err == nil && len(page.Pagination.Cursor) > maxCursor {
		err = fmt.Errorf("the registry's cursor is longer than %d bytes", maxCursor)
	}
	return page, err
}

// copyPage stores the next page, and passes it in the transaction that sets its refused claims aside.
func (m *Mirror) copyPage(ctx context.Context, source *client.Client, c *cursor) (more bool, err error) {
	page, err := readPage(ctx, source, c.Domain, c.position)
	if err != nil {
		return false, err
	}
	answers, err := m.ingest(ctx, c.Domain, page.Records)
	if err != nil {
		return false, err
	}

	// A page without a cursor will be read again, so its claims are not counted as skipped.
	next := cmp.Or(page.Pagination.Cursor, c.position)
	willReread := next == c.position
	var refused []answer
	for _, a := range answers {
		if a.Refusal == nil || willReread && !aside.MayPass(a.Refusal, 0) {
			continue
		}
		_, listed, err := c.setAside().Find(ctx, m.DB, a.Key)
		if err != nil {
			return false, err
		}
		if !listed {
			refused = append(refused, a)
		}
	}
	if willReread && len(refused) == 0 {
		return false, nil
	}

	if err := c.write(ctx, m.DB, func(tx *database.Tx) error { return m.pass(ctx, tx, c, refused, next) }); err != nil {
		return false, fmt.Errorf("saving the cursor: %w", err)
	}
	c.position = next
	if len(refused) > 0 {
		m.Log.Warn(`mirrored claims were set aside; see "mir-keyd mirror list"`, "registry", c.Registry,
			"claims", len(refused), "claim", refused[0].Key, "error", refused[0].Refusal)
	}
	return page.Pagination.HasMore, nil
}

// pass sets claims aside and moves the cursor. Once the list is full, a claim that did not
// verify is only counted, and one that has had no verdict holds the cursor.
func (m *Mirror) pass(ctx context.Context, tx *database.Tx, c *cursor, refused []answer, next string) error {
	unlisted := 0
	if len(refused) > 0 {
		retrying, forGood, err := c.setAside().Count(ctx, tx)
		if err != nil {
			return err
		}
		room := min(max(maxSetAside-int(retrying+forGood), 0), len(refused))
		for _, a := range refused[room:] {
			if a.Refusal.Temporary() || a.Refusal.Code == string(claim.ClaimExpired) {
				const format = `%d claims are set aside, and no more fit; see "mir-keyd mirror list": %w`
				return fmt.Errorf(format, maxSetAside, a.Refusal)
			}
			unlisted++
		}
		refused = refused[:room]
	}

	if _, err := c.setAside().Add(ctx, tx, refused, m.now()); err != nil {
		return err
	}
	for _, a := range refused {
		const place = "UPDATE mirror_refusals SET page = ? WHERE url = ? AND domain = ? AND claim_id = ?"
		if err := tx.Exec(ctx, place, c.position, c.Registry, c.Domain, a.Key); err != nil {
			return err
		}
	}
	const move = "UPDATE mirrors SET position = ?, skipped = skipped + ? WHERE url = ? AND domain = ?"
	return tx.Exec(ctx, move, next, unlisted, c.Registry, c.Domain)
}

// ingest verifies and stores those records that are domain's, and answers for each.
func (m *Mirror) ingest(ctx context.Context, domain string, records []client.Record) ([]answer, error) {
	texts := make([]jsontext.Value, len(records))
	for i, record := range records {
		texts[i] = jsontext.Value(record.Claim)
	}
	outcomes, err := m.Registry.Ingest(ctx, texts, func(claimed string) bool { return claimed == domain })
	if err := cmp.Or(err, ctx.Err()); err != nil {
		return nil, err
	}

	answers := make([]answer, len(records))
	for i, outcome := range outcomes {
		answers[i].Claim = records[i].Claim
		if outcome.Record != nil && outcome.Err == nil {
			answers[i].Key = outcome.Record.ID()
			continue
		}
		answers[i].Key = idOf(records[i])
		refusal := httpapi.Public(outcome.Err)
		if erasedHere := refusal.Status == http.StatusGone; !erasedHere { // that is as intended
			answers[i].Refusal = &client.Error{
				Status:     refusal.Status,
				Code:       refusal.Code,
				Message:    refusal.Message,
				RetryAfter: refusal.RetryAfter,
			}
		}
	}
	return answers, nil
}

// idOf returns the ID that a record's claim would have here. A malformed claim has none,
// and goes by the source's ID if that is fit to store and show.
func idOf(record client.Record) string {
	if c, err := claim.Parse(record.Claim); err == nil {
		return c.ID()
	}
	const maxID = 100
	if id := record.ClaimID; id != "" && len(id) <= maxID && id == terminal.Line(id) {
		return id
	}
	hash := sha256.Sum256(append([]byte(record.ClaimID), record.Claim...))
	return fmt.Sprintf("malformed_%x", hash[:16])
}
