package registry

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// notingSource writes each lookup into the key history before it is used, so no
// claim is stored under a key that the history lacks.
type notingSource struct{ *Service }

func (s notingSource) Lookup(ctx context.Context, domain string) (verifier.KeySet, error) {
	started := s.Ledger.now()
	set, err := s.Source.Lookup(ctx, domain)
	// A lookup may have used up its time, and that is worth noting too.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), commitTimeout)
	defer cancel()
	tracked, trackedErr := database.Value[bool](ctx, s.Ledger.db, "SELECT 1 FROM seen_domains WHERE name = ?", domain)
	switch {
	case trackedErr != nil || !tracked && len(set.Keys) == 0: // strangers' typos leave no trace
		return set, cmp.Or(err, trackedErr)
	case err == nil:
		err = s.Ledger.note(ctx, sighting{domain: domain, at: started, set: set})
	}
	if err != nil && tracked { // a domain that cannot be reached has withdrawn nothing
		_, noteErr := s.Ledger.db.Exec(ctx, "UPDATE seen_domains SET tried = ? WHERE name = ?", database.Micros(s.Ledger.now()), domain)
		err = errors.Join(err, noteErr)
	}
	return set, err
}

// sighting is what a domain published at one time.
type sighting struct {
	domain string
	at     time.Time
	set    verifier.KeySet
	// own is set for a domain of this installation, whose keys are known exactly.
	own *OwnKeys
}

// NoteOwn brings the history of one of this installation's domains up to date.
func (s *Service) NoteOwn(ctx context.Context, domain string) error {
	own := s.Own(domain)
	if noted, _ := s.notedOwn.Load(domain); own == nil || noted == own {
		return nil
	}
	set := verifier.KeySet{Keys: slices.Collect(maps.Values(own.Published)), Channel: own.Channel}
	err := s.Ledger.note(ctx, sighting{domain, s.Ledger.now(), set, own})
	if err == nil {
		s.notedOwn.Store(domain, own)
	}
	return err
}

func (l *Ledger) note(ctx context.Context, seen sighting) error {
	l.noting.Lock()
	defer l.noting.Unlock()
	return l.db.Write(ctx, func(tx *database.Tx) error {
		at := database.Micros(seen.at)
		reached, err := database.Value[int64](ctx, tx, "SELECT reached FROM seen_domains WHERE name = ?", seen.domain)
		if err != nil || seen.own == nil && at < reached && reached <= database.Micros(l.now()) {
			return err // a later lookup has overtaken this one
		}
		before, err := l.seenKeys(ctx, tx, "domain", seen.domain)
		if err != nil {
			return err
		}
		after, overlaps := seen.apply(before)
		if len(after) > maxHistory {
			return errors.New("the domain has had more keys than the registry remembers")
		}
		for i, k := range after {
			if i < len(before) && k == before[i] {
				continue
			}
			if err := saveSeenKey(ctx, tx, k); err != nil {
				return err
			}
		}
		allChanged := int64(0)
		if len(before) > 0 && len(seen.set.Keys) > 0 && !overlaps {
			allChanged = at
		}
		return tx.Exec(ctx, `INSERT INTO seen_domains (name, tried, reached, all_change) VALUES (?, ?, ?, ?)
			ON CONFLICT (name) DO UPDATE SET tried = excluded.tried, reached = excluded.reached,
			all_change = CASE WHEN excluded.all_change = 0 THEN seen_domains.all_change ELSE excluded.all_change END`, seen.domain, at, at, allChanged)
	})
}

// apply returns the history after the sighting, and whether any key was known.
func (seen sighting) apply(before []SeenKey) (after []SeenKey, overlaps bool) {
	present := make(map[claim.PublicKey]claim.Key, len(seen.set.Keys))
	for _, key := range seen.set.Keys {
		present[key.Public] = key
	}
	after = slices.Clone(before)
	for i := range after {
		k := &after[i]
		key, there := present[k.Public]
		delete(present, k.Public)
		overlaps = overlaps || there
		// DNS has no dates, and may rightly lack an old key or still hold a withdrawn
		// one. So it cannot overrule what mir.json said, unless that is gone.
		final := seen.own != nil || seen.set.Channel == verifier.HTTPS || k.Channel == verifier.DNS
		switch {
		case there && final:
			*k = seen.entry(key, k.FirstSeen)
		case there && k.WithdrawnAt == nil:
			k.LastSeen = seen.at
		case !there && (final || seen.set.NoDocument) && k.WithdrawnAt == nil:
			if k.WithdrawnAt = &seen.at; seen.own != nil {
				k.LastSeen = seen.at
			}
		}
	}
	for _, key := range present {
		after = append(after, seen.entry(key, seen.at))
	}
	if seen.own != nil {
		after = seen.addWithdrawn(after)
	}
	return after, overlaps
}

// addWithdrawn records when our own withdrawn keys were revoked, which outsiders cannot see.
func (seen sighting) addWithdrawn(history []SeenKey) []SeenKey {
	for _, key := range seen.own.Withdrawn {
		i := slices.IndexFunc(history, func(k SeenKey) bool { return k.Public == key.Public })
		if i < 0 {
			i, history = len(history), append(history, seen.entry(key, seen.at))
			history[i].WithdrawnAt = &seen.at
		}
		history[i].Expires = httpapi.OrNull(key.Expires)
	}
	return history
}

func (seen sighting) entry(key claim.Key, firstSeen time.Time) SeenKey {
	return SeenKey{
		Domain: seen.domain, Fingerprint: key.Public.Fingerprint(), Public: key.Public, Channel: seen.set.Channel,
		Created: httpapi.OrNull(key.Created), Expires: httpapi.OrNull(key.Expires), FirstSeen: firstSeen, LastSeen: seen.at,
	}
}

func saveSeenKey(ctx context.Context, tx *database.Tx, k SeenKey) error {
	return tx.Exec(ctx, `INSERT INTO seen_keys (domain, fingerprint, public, channel, created, expires, first_seen, last_seen, withdrawn)
		VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (domain, fingerprint) DO UPDATE SET channel = excluded.channel,
		created = excluded.created, expires = excluded.expires, last_seen = excluded.last_seen, withdrawn = excluded.withdrawn`,
		k.Domain, k.Fingerprint, k.Public[:], string(k.Channel), database.OptionalMicros(k.Created), database.OptionalMicros(k.Expires),
		database.Micros(k.FirstSeen), database.Micros(k.LastSeen), database.OptionalMicros(k.WithdrawnAt))
}

// Recheck looks again at some of the domains that were last tried over an interval ago.
func (s *Service) Recheck(ctx context.Context, interval time.Duration) error {
	due, err := database.All(ctx, s.Ledger.db, database.Column[string], "SELECT name FROM seen_domains WHERE tried < ? ORDER BY tried LIMIT 64",
		database.Micros(s.Ledger.now().Add(-interval)))
	var lookups errgroup.Group
	lookups.SetLimit(16)
	for _, domain := range due {
		lookups.Go(func() error {
			if s.notedOwn.Delete(domain); s.Own(domain) != nil {
				return s.NoteOwn(ctx, domain)
			}
			_, _ = notingSource{s}.Lookup(ctx, domain) // a failure shows in the history
			return nil
		})
	}
	return cmp.Or(err, lookups.Wait())
}
