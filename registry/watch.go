package registry

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// notingSource writes each lookup of a domain that is in the key history into that history,
// before it is used. Other lookups wait for [Service.track].
type notingSource struct{ *Service }

func (s notingSource) Lookup(ctx context.Context, domain string) (verifier.KeySet, error) {
	started := s.Ledger.now()
	set, err := s.Source.Lookup(ctx, domain)

	// A lookup may have used up its time, and that is worth noting too.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), commitTimeout)
	defer cancel()
	db := s.Ledger.db
	tracked, trackedErr := database.Value[bool](ctx, db, "SELECT 1 FROM seen_domains WHERE name = ?", domain)
	if trackedErr != nil {
		return set, cmp.Or(err, trackedErr)
	}
	seen := sighting{domain: domain, at: started, set: set}
	if !tracked {
		if err == nil && len(set.Keys) > 0 {
			s.untracked.Add(domain, seen)
		}
		return set, err
	}

	s.untracked.Remove(domain)
	if err == nil {
		err = s.Ledger.note(ctx, seen)
	}
	if err != nil { // a domain that cannot be reached has withdrawn nothing
		const update = "UPDATE seen_domains SET tried = ? WHERE name = ?"
		_, noteErr := db.Exec(ctx, update, database.Micros(s.Ledger.now()), domain)
		err = errors.Join(err, noteErr)
	}
	return set, err
}

// NoteOwn brings the history of one of this installation's domains up to date.
func (s *Service) NoteOwn(ctx context.Context, domain string) error {
	own := s.Own(domain)
	noted, _ := s.notedOwn.Load(domain)
	if own == nil || noted == own {
		return nil
	}
	set := verifier.KeySet{Keys: slices.Collect(maps.Values(own.Published)), Channel: own.Channel}
	err := s.Ledger.note(ctx, sighting{domain: domain, at: s.Ledger.now(), set: set, own: own})
	if err == nil {
		s.notedOwn.Store(domain, own)
	}
	return err
}

// Recheck looks again at some of the domains that were last tried over an interval ago. Another's domain
// needs that only if the ledger holds a claim of it.
func (s *Service) Recheck(ctx context.Context, interval time.Duration) error {
	const query = `SELECT name FROM seen_domains WHERE tried < ?
		AND (EXISTS (SELECT 1 FROM streams WHERE domain = name) OR name IN (SELECT name FROM domains))
		ORDER BY tried LIMIT 64`
	triedBefore := database.Micros(s.Ledger.now().Add(-interval))
	due, err := database.All(ctx, s.Ledger.db, database.Column[string], query, triedBefore)

	var lookups errgroup.Group
	lookups.SetLimit(16)
	for _, domain := range due {
		lookups.Go(func() error {
			s.notedOwn.Delete(domain) // so that it is noted even if its keys are unchanged
			if s.Own(domain) != nil {
				return s.NoteOwn(ctx, domain)
			}
			_, _ = notingSource{s}.Lookup(ctx, domain) // a failure shows in the history
			return nil
		})
	}
	return cmp.Or(err, lookups.Wait())
}
