package erasure

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/audit"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/registry"
)

// PassOn queues requests for the erasure of records, which are as [registry.EraseIn] returned them in tx.
// It returns how many claims were queued: those of our own domains that some [[forward]] takes.
func PassOn(
	ctx context.Context, tx *database.Tx, c *config.Config, records []registry.Record, now time.Time,
) (queued int, err error) {
	byDomain := map[string][]registry.Record{}
	for _, record := range records {
		byDomain[record.Domain] = append(byDomain[record.Domain], record)
	}
	for _, domain := range slices.Sorted(maps.Keys(byDomain)) {
		if c.Domain(domain) == nil || len(takers(c, domain)) == 0 { // we can sign only for our own
			continue
		}
		for batch := range slices.Chunk(byDomain[domain], maxClaims) {
			if err := enqueue(ctx, tx, c, domain, contentOf(batch), now); err != nil {
				return 0, err
			}
			queued += len(batch)
		}
	}
	return queued, nil
}

// PassOnLater is [PassOn] for claims of one domain that were erased before.
func PassOnLater(
	ctx context.Context, db *database.DB, ledger *registry.Ledger, c *config.Config, domain string, ids []string,
) (queued int, err error) {
	bySeq := map[int64]registry.Record{}
	for _, id := range ids {
		record, err := ledger.Get(ctx, id)
		switch {
		case record == nil:
			return 0, fmt.Errorf("%.80s: %w", id, err)
		case record.Claim != nil:
			return 0, fmt.Errorf(`%s is not erased here; run "mir-keyd erase" with --pass-on`, record.ID())
		}
		record.Domain = domain
		bySeq[record.Seq] = *record
	}

	now := time.Now()
	err = db.Write(ctx, func(tx *database.Tx) (err error) {
		queued, err = PassOn(ctx, tx, c, slices.Collect(maps.Values(bySeq)), now)
		if err != nil {
			return err
		}
		change := audit.Change{Action: "erasure.sent", Domain: domain, Detail: fmt.Sprintf("claims: %d", queued)}
		_, err = audit.Note(ctx, tx, now, change)
		return err
	})
	return queued, err
}

// takers returns the addresses of the registries that a domain's claims are forwarded to.
func takers(c *config.Config, domain string) (urls []string) {
	for _, forward := range c.Forwards {
		if len(forward.Domains) == 0 || slices.Contains(forward.Domains, domain) {
			urls = append(urls, forward.URL)
		}
	}
	return urls
}

func enqueue(ctx context.Context, tx *database.Tx, c *config.Config, domain string, what content, now time.Time) error {
	id, err := database.Value[int64](ctx, tx, "SELECT COALESCE(MAX(id), 0) FROM erasure_outbox")
	if err != nil {
		return err
	}
	for _, url := range takers(c, domain) {
		id++
		const insert = "INSERT INTO erasure_outbox (id, url, domain, at, claims, content) VALUES (?, ?, ?, ?, ?, ?)"
		err := tx.Exec(ctx, insert, id, url, domain, database.Micros(now), what.Claims, httpapi.Marshal(what))
		if err != nil {
			return err
		}
		if err := setState(ctx, tx, id, Queued); err != nil {
			return err
		}
	}
	return nil
}

// setState also forgets how the request has fared so far.
func setState(ctx context.Context, tx *database.Tx, id int64, state State) error {
	const upsert = `INSERT INTO erasure_deliveries (id, state, detail, failing, tried, retry_at)
		VALUES (?, ?, '', 0, 0, 0)
		ON CONFLICT (id) DO UPDATE SET state = excluded.state, detail = '', failing = 0, tried = 0, retry_at = 0`
	return tx.Exec(ctx, upsert, id, string(state))
}

// Retry queues outgoing requests again, whatever became of them.
func Retry(ctx context.Context, db *database.DB, entries []Entry, now time.Time) error {
	return changeOutgoing(ctx, db, entries, Queued, "erasure.retried", now)
}

// Drop gives up on outgoing requests.
func Drop(ctx context.Context, db *database.DB, entries []Entry, now time.Time) error {
	return changeOutgoing(ctx, db, entries, Dropped, "erasure.dropped", now)
}

func changeOutgoing(
	ctx context.Context, db *database.DB, entries []Entry, state State, action string, now time.Time,
) error {
	for batch := range slices.Chunk(entries, 100) { // so that signing is not held up
		err := db.Write(ctx, func(tx *database.Tx) error {
			for _, e := range batch {
				if err := setState(ctx, tx, e.number, state); err != nil {
					return err
				}
				detail := fmt.Sprintf("request %s to %s", e.ID, e.Registry)
				change := audit.Change{Action: action, Domain: e.Domain, Detail: detail}
				if _, err := audit.Note(ctx, tx, now, change); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}
