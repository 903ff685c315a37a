package registry

import (
	"cmp"
	"context"
	"errors"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// Anyone can name any domain in a claim. So a domain enters the key history, and is
// rechecked from then on, only with its first valid claim.

// maxUntracked is how many lookups are kept for that moment. One that is gone by then is made again.
const maxUntracked = 64

// track puts a key under which a claim has verified into the history, unless it is there.
// limited is whether the domain has a quota.
func (s *Service) track(ctx context.Context, key keyName, limited bool) error {
	noted, err := s.Ledger.hasSeen(ctx, key)
	if noted || err != nil {
		return err
	}
	first := s.tracking.DoChan(key.domain, func() (any, error) {
		// It serves other callers too.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), discoveryBudget)
		defer cancel()
		return nil, s.noteFirst(ctx, key.domain, limited)
	})
	select {
	case done := <-first:
		if done.Err != nil {
			return done.Err
		}
	case <-ctx.Done():
		return refusal(lookupFailed(key.domain))
	}

	noted, err = s.Ledger.hasSeen(ctx, key)
	if !noted && err == nil { // the key has gone since it was cached
		return refusal(lookupFailed(key.domain))
	}
	return err
}

func (s *Service) noteFirst(ctx context.Context, domain string, limited bool) error {
	seen, kept := s.untracked.Get(domain)
	if !kept {
		seen = sighting{domain: domain, at: s.Ledger.now()}
		var err error
		seen.set, err = s.Source.Lookup(ctx, domain)
		if err != nil {
			return refusal(lookupFailed(domain))
		}
		s.untracked.Add(domain, seen) // so that a refusal below does not become a flood of lookups
	}

	seen.limited = limited
	err := s.Ledger.note(ctx, seen)
	if errors.Is(err, errHistoryFull) {
		return refusal(lookupFailed(domain))
	}
	return err
}

func (l *Ledger) hasSeen(ctx context.Context, key keyName) (bool, error) {
	const query = "SELECT 1 FROM seen_keys WHERE domain = ? AND fingerprint = ?"
	return database.Value[bool](ctx, l.db, query, key.domain, key.fingerprint)
}

// chargeNewDomain counts a domain that enters the history against its site's quota.
func (l *Ledger) chargeNewDomain(ctx context.Context, tx *database.Tx, domain string) error {
	today := newUsage(tx, l.now())
	refused, err := today.spend(ctx, 1, newDomainAllowance(domain))
	if refused != nil || err != nil {
		return cmp.Or(err, refused)
	}
	return today.save(ctx)
}
