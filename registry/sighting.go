package registry

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// sighting is what a domain published at one time.
type sighting struct {
	domain string
	at     time.Time
	set    verifier.KeySet
	// own is set for a domain of this installation, whose keys are known exactly.
	own *OwnKeys
	// limited is set if the domain has a quota.
	limited bool
}

var errHistoryFull = errors.New("the domain has had more keys than the registry remembers")

// note writes a sighting into the key history.
func (l *Ledger) note(ctx context.Context, seen sighting) error {
	l.noting.Lock()
	defer l.noting.Unlock()
	return l.db.Write(ctx, func(tx *database.Tx) error {
		at := database.Micros(seen.at)
		reached, err := database.Value[int64](ctx, tx, "SELECT reached FROM seen_domains WHERE name = ?", seen.domain)
		if err != nil {
			return err
		}
		// A slow lookup must not undo a later one. But a time in the future shows that the
		// clock was set back, and must not freeze the history.
		overtaken := seen.own == nil && at < reached && reached <= database.Micros(l.now())
		if overtaken {
			return nil
		}

		if reached == 0 && seen.limited {
			if err := l.chargeNewDomain(ctx, tx, seen.domain); err != nil {
				return err
			}
		}

		before, err := l.seenKeys(ctx, tx, "domain", seen.domain)
		if err != nil {
			return err
		}
		after, overlaps := seen.apply(before)
		if len(after) > maxHistory {
			return errHistoryFull
		}
		for i, k := range after {
			if i < len(before) && k == before[i] {
				continue
			}
			if err := saveSeenKey(ctx, tx, k); err != nil {
				return err
			}
		}

		var allChanged int64 // 0 keeps the stored time
		if len(before) > 0 && len(seen.set.Keys) > 0 && !overlaps {
			allChanged = at
		}
		const upsert = `INSERT INTO seen_domains (name, tried, reached, all_change) VALUES (?, ?, ?, ?)
			ON CONFLICT (name) DO UPDATE SET tried = excluded.tried, reached = excluded.reached,
			all_change = CASE WHEN excluded.all_change = 0 THEN seen_domains.all_change ELSE excluded.all_change END`
		return tx.Exec(ctx, upsert, seen.domain, at, at, allChanged)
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
		key, listed := present[k.Public]
		delete(present, k.Public)
		overlaps = overlaps || listed

		// DNS has no dates, and may rightly lack an old key or still hold a withdrawn one.
		// So it never revives or redates a key that mir.json listed, and withdraws one only
		// if mir.json is gone and the key has not expired: every expired key leaves DNS in time.
		// A key keeps the time at which it was first found withdrawn.
		authoritative := seen.own != nil || seen.set.Channel == verifier.HTTPS || k.Channel == verifier.DNS
		expired := k.Expires != nil && !k.Expires.After(seen.at)
		absenceCounts := authoritative || seen.set.NoDocument && !expired
		withdrawn := k.WithdrawnAt != nil
		switch {
		case listed && authoritative:
			*k = seen.entry(key, k.FirstSeen)
		case listed && !withdrawn:
			k.LastSeen = seen.at
		case !listed && absenceCounts && !withdrawn:
			k.WithdrawnAt = &seen.at
			if seen.own != nil { // our own keys leave no gap in which they may have gone unnoticed
				k.LastSeen = seen.at
			}
		}
	}

	for _, key := range present { // only new keys are left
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
			i = len(history)
			history = append(history, seen.entry(key, seen.at))
			history[i].WithdrawnAt = &seen.at
		}
		history[i].Expires = httpapi.OrNull(key.Expires)
	}
	return history
}

func (seen sighting) entry(key claim.Key, firstSeen time.Time) SeenKey {
	return SeenKey{
		Domain:      seen.domain,
		Fingerprint: key.Public.Fingerprint(),
		Public:      key.Public,
		Channel:     seen.set.Channel,
		Created:     httpapi.OrNull(key.Created),
		Expires:     httpapi.OrNull(key.Expires),
		FirstSeen:   firstSeen,
		LastSeen:    seen.at,
	}
}

func saveSeenKey(ctx context.Context, tx *database.Tx, k SeenKey) error {
	const upsert = `INSERT INTO seen_keys
		(domain, fingerprint, public, channel, created, expires, first_seen, last_seen, withdrawn)
		VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (domain, fingerprint) DO UPDATE SET
		channel = excluded.channel, created = excluded.created, expires = excluded.expires,
		last_seen = excluded.last_seen, withdrawn = excluded.withdrawn`
	return tx.Exec(ctx, upsert, k.Domain, k.Fingerprint, k.Public[:], string(k.Channel),
		database.OptionalMicros(k.Created), database.OptionalMicros(k.Expires),
		database.Micros(k.FirstSeen), database.Micros(k.LastSeen), database.OptionalMicros(k.WithdrawnAt))
}
