package replica

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/publisher"
)

// keyMarks say which keys and secrets a replica holds: those of the events and times up to these.
type keyMarks struct {
	LastEvent  int64 `json:"lastEvent"`
	LastSecret int64 `json:"lastSecret"`
}

func readKeyMarks(ctx context.Context, q database.Querier) (marks keyMarks, err error) {
	const query = `SELECT (SELECT COALESCE(MAX(id), 0) FROM key_events),
		(SELECT COALESCE(MAX(modified), 0) FROM secrets)`
	_, err = database.Row(ctx, q, query)(&marks.LastEvent, &marks.LastSecret)
	return marks, err
}

// holdsKey reports whether the replica has a key's public half and its domain's subject secret.
func (r *Replica) holdsKey(ctx context.Context, domain, fingerprint string) (bool, error) {
	rec, err := r.load(ctx, r.db)
	if err != nil || len(rec.Damaged) > 0 || r.fenced.Load() {
		return false, err
	}
	const query = `SELECT 1 FROM key_events WHERE domain = ? AND fingerprint = ? AND id <= ?
		AND (SELECT modified FROM secrets WHERE name = ?) <= ? LIMIT 1`
	return database.Value[bool](ctx, r.db, query, domain, fingerprint, rec.LastEvent, "subject/"+domain, rec.LastSecret)
}

// Guard returns the keystore as the publisher must see it: one in which no key becomes active
// before every replica has it. Otherwise claims could outlive the record of their key.
func (s Set) Guard(keys publisher.Keys) publisher.Keys {
	if len(s) == 0 {
		return keys
	}
	return guardedKeys{Keys: keys, replicas: s}
}

type guardedKeys struct {
	publisher.Keys
	replicas Set
}

var errKeyNotThere = errors.New("the replica lacks it")

// Update gives up a change that activates a key too early, and makes it again after an upload.
func (g guardedKeys) Update(
	ctx context.Context, domain string, change func(*keystore.Ring) error,
) (*keystore.Ring, error) {
	var lacking *Replica
	var early string
	guarded := func(ring *keystore.Ring) error {
		before := ring.Clone().Active()
		if err := change(ring); err != nil {
			return err
		}
		key := ring.Active()
		if key == nil || before != nil && before.Public == key.Public || before == nil && replacesRevoked(ring, key) {
			return nil
		}
		for _, r := range g.replicas {
			held, err := r.holdsKey(ctx, domain, key.Fingerprint)
			if !held {
				lacking = r
				early = key.ShortID()
				return cmp.Or(err, errKeyNotThere)
			}
		}
		return nil
	}

	ring, err := g.Keys.Update(ctx, domain, guarded)
	for range g.replicas {
		if !errors.Is(err, errKeyNotThere) {
			break
		}
		if err = lacking.catchUpBriefly(ctx); err != nil {
			return nil, fmt.Errorf("key %s may not sign until it is in the replica %s: %w", early, lacking.url, err)
		}
		ring, err = g.Keys.Update(ctx, domain, guarded)
	}
	if errors.Is(err, errKeyNotThere) {
		return nil, fmt.Errorf("key %s may not sign until the replica %s is mended", early, lacking.url)
	}
	return ring, err
}

// keyPatience is short, since the domain's lock is held meanwhile, and revoke needs that to publish.
const keyPatience = 3 * time.Second

// catchUpBriefly leaves an upload that takes longer to go on by itself.
func (r *Replica) catchUpBriefly(ctx context.Context) error {
	if r.following.Load() && !r.working.Load() { // it is being retried anyway
		rec, err := r.load(ctx, r.db)
		return cmp.Or(err, errors.New(cmp.Or(rec.Failure, errNoAnswer.Error())))
	}
	return r.await(ctx, keyPatience)
}

// replacesRevoked reports whether a key was made for, or before, a revocation that left its domain
// without an active key. Such a key waits for nothing.
func replacesRevoked(ring *keystore.Ring, key *keystore.Key) bool {
	return slices.ContainsFunc(ring.Keys, func(other keystore.Key) bool {
		return other.State == keystore.Revoked && !other.Replaced.Before(key.Created)
	})
}
