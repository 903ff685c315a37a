package mirror

import (
	"context"
	"fmt"
	"slices"

	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/internal/database"
)

const (
	// pageSize is the most records that a page had when it was first read.
	pageSize = 200
	// maxDue is how many due claims are looked for in one page.
	maxDue = 5 * pageSize
)

// retryPage reads again the page of the claim that is due first, and tries each due claim in it.
// The listing is all that it needs of the source, and a claim that has left it was erased there.
func (m *Mirror) retryPage(ctx context.Context, source *client.Client, c *cursor) (more bool, err error) {
	due, err := c.setAside().Due(ctx, m.DB, m.now(), maxDue)
	if err != nil || len(due) == 0 {
		return false, err
	}
	position, mates, err := m.pageOf(ctx, c.Followed, due[0].Key)
	if err != nil {
		return false, err
	}
	sought := map[string]bool{}
	for _, entry := range due {
		sought[entry.Key] = true
	}

	records, err := findAgain(ctx, source, c.Domain, position, sought, mates)
	if err != nil {
		return false, fmt.Errorf(`%w (on reading a claim that is set aside; "mir-keyd mirror rewind" starts over)`, err)
	}
	answers, err := m.ingest(ctx, c.Domain, records)
	if err != nil {
		return false, err
	}
	for _, id := range mates {
		if sought[id] {
			answers = append(answers, answer{Key: id})
		}
	}

	refused := 0
	err = c.write(ctx, m.DB, func(tx *database.Tx) (err error) {
		refused, err = c.setAside().Update(ctx, tx, answers, m.now())
		return err
	})
	if err == nil && refused > 0 {
		m.Log.Warn(`mirrored claims were skipped for good; see "mir-keyd mirror list"`,
			"registry", c.Registry, "claims", refused)
	}
	return err == nil, err
}

// pageOf returns the cursor that leads to a claim, and all the claims that were set aside from that page.
func (m *Mirror) pageOf(ctx context.Context, f Followed, id string) (position string, mates []string, err error) {
	const mine = " FROM mirror_refusals WHERE url = ? AND domain = ? AND "
	position, err = database.Value[string](ctx, m.DB, "SELECT page"+mine+"claim_id = ?", f.Registry, f.Domain, id)
	if err != nil {
		return "", nil, err
	}
	const query = "SELECT claim_id" + mine + "page = ?"
	mates, err = database.All(ctx, m.DB, database.Column[string], query, f.Registry, f.Domain, position)
	return position, mates, err
}

// findAgain returns the sought records from a position on, and takes them out of sought. Pages may be
// shorter than they were, so it reads on while one of mates is missing and may yet come.
func findAgain(
	ctx context.Context, source *client.Client, domain, position string, sought map[string]bool, mates []string,
) (found []client.Record, err error) {
	for read := 0; read < pageSize; {
		page, err := readPage(ctx, source, domain, position)
		if err != nil {
			return nil, err
		}
		for _, record := range page.Records {
			if id := idOf(record); sought[id] {
				delete(sought, id)
				found = append(found, record)
			}
		}
		if !page.Pagination.HasMore || !slices.ContainsFunc(mates, func(id string) bool { return sought[id] }) {
			break
		}
		read += len(page.Records)
		position = page.Pagination.Cursor
	}
	return found, nil
}
