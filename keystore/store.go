package keystore

import (
	"context"
	"database/sql"
	"errors"
	"log/slog"
	"slices"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/mir-keyd/mir-keyd/internal/audit"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/vault"
)

// Store keeps rings in the database and private keys in the vault.
type Store struct {
	db    *database.DB
	vault *vault.Vault
	log   *slog.Logger
}

// NewStore returns the keystore in db. Each lifecycle event goes to log.
func NewStore(db *database.DB, secrets *vault.Vault, log *slog.Logger) *Store {
	return &Store{db, secrets, log}
}

// watch is the stored form of what a ring holds besides its keys.
type watch struct {
	Findings      Findings     `json:"findings"`
	Caches        cacheHorizon `json:"caches"`
	CautiousUntil time.Time    `json:"cautiousUntil"`
}

// PrivateKeyPrefix starts the vault names of private keys.
const PrivateKeyPrefix = "key/"

func privateKeyName(domain, fingerprint string) string {
	return PrivateKeyPrefix + domain + "/" + fingerprint
}

// ErrNoKeys means that a domain has not been given keys yet.
var ErrNoKeys = errors.New("the domain has no keys yet")

// Load returns a domain's ring.
func (s *Store) Load(ctx context.Context, domain string) (*Ring, error) {
	return load(ctx, s.db, domain)
}

// LoadChanged returns the rings whose published keys changed after a revision,
// and the revision to pass next time. Revision 0 gives every ring.
func (s *Store) LoadChanged(ctx context.Context, after int64) ([]*Ring, int64, error) {
	revision, err := latestRevision(ctx, s.db)
	if err != nil || revision == after {
		return nil, after, err
	}
	rings, err := loadWhere(ctx, s.db, "d.revision > ?", after)
	return rings, revision, err
}

func latestRevision(ctx context.Context, q database.Querier) (int64, error) {
	return database.Value[int64](ctx, q, "SELECT COALESCE(MAX(revision), 0) FROM domains")
}

func load(ctx context.Context, q database.Querier, domain string) (*Ring, error) {
	rings, err := loadWhere(ctx, q, "d.name = ?", domain)
	if err != nil {
		return nil, err
	}
	if len(rings) == 0 {
		return nil, ErrNoKeys
	}
	return rings[0], nil
}

// loadWhere uses one statement, so that it reads one consistent state.
func loadWhere[A string | int64](ctx context.Context, q database.Querier, condition string, arg A) ([]*Ring, error) {
	var rings []*Ring
	err := database.Each(ctx, q, func(rows *sql.Rows) error {
		var domain string
		var watched, public, seen sql.RawBytes
		var key Key
		err := rows.Scan(&domain, &watched, &key.Fingerprint, &public, &key.State,
			database.Time(&key.Created), database.Time(&key.Activated),
			database.Time(&key.Replaced), database.Time(&key.Expires), &key.Purged, &seen)
		if err != nil {
			return err
		}
		if len(rings) == 0 || rings[len(rings)-1].Domain != domain {
			ring, err := decodeRing(domain, watched)
			if err != nil {
				return err
			}
			rings = append(rings, ring)
		}
		copy(key.Public[:], public)
		err = json.Unmarshal(seen, &key.sighting)
		ring := rings[len(rings)-1]
		ring.Keys = append(ring.Keys, key)
		return err
	}, `SELECT d.name, d.watch, fingerprint, public, state, created, activated, replaced, expires, purged, sighting
		FROM domains d JOIN keys ON domain = d.name WHERE `+condition+" ORDER BY d.name, position", arg)
	return rings, err
}

func decodeRing(domain string, watched []byte) (*Ring, error) {
	var w watch
	err := json.Unmarshal(watched, &w)
	return &Ring{Domain: domain, Findings: w.Findings, caches: w.Caches, cautiousUntil: w.CautiousUntil}, err
}

// Update applies change to a domain's ring in one transaction, and returns the
// result. Keys that can no longer sign lose their private half.
func (s *Store) Update(ctx context.Context, domain string, change func(*Ring) error) (*Ring, error) {
	var ring *Ring
	var destroyed bool
	err := s.vault.Write(ctx, func(tx *database.Tx) error {
		before, err := load(ctx, tx, domain)
		if err != nil {
			return err
		}
		ring = before.Clone()
		if err := change(ring); err != nil {
			return err
		}
		destroyed = slices.ContainsFunc(before.Keys, func(k Key) bool {
			return k.MaySign() && !ring.Find(k.Public).MaySign()
		})
		return s.save(ctx, tx, before, ring)
	})
	if err != nil {
		return nil, err
	}
	for _, e := range ring.events {
		s.log.Info("key "+e.Event, "domain", domain, "key", e.Fingerprint[:8], "detail", e.Detail)
	}
	if destroyed {
		s.db.Scrub()
	}
	return ring.Clone(), nil
}

func (s *Store) save(ctx context.Context, tx *database.Tx, before, ring *Ring) error {
	republish := false
	for i, key := range ring.Keys {
		var old Key
		if i < len(before.Keys) {
			old = before.Keys[i]
		}
		if key != old {
			republish = republish || key.Key != old.Key || key.State != old.State || key.Purged != old.Purged
			if err := s.saveKey(ctx, tx, ring, i); err != nil {
				return err
			}
		}
	}
	for _, e := range ring.events {
		if err := tx.Exec(ctx, `INSERT INTO key_events (id, domain, at, fingerprint, event, detail)
			VALUES ((SELECT COALESCE(MAX(id), 0) + 1 FROM key_events), ?, ?, ?, ?, ?)`,
			e.Domain, database.Micros(e.At), e.Fingerprint, e.Event, e.Detail); err != nil {
			return err
		}
		if err := noteChange(ctx, tx, e); err != nil {
			return err
		}
	}
	if republish {
		const raise = "UPDATE domains SET revision = (SELECT MAX(revision) + 1 FROM domains) WHERE name = ?"
		if err := tx.Exec(ctx, raise, ring.Domain); err != nil {
			return err
		}
	}
	watched, err := json.Marshal(watch{ring.Findings, ring.caches, ring.cautiousUntil}, jsontext.AllowInvalidUTF8(true))
	if err != nil {
		return err
	}
	return tx.Exec(ctx, "UPDATE domains SET watch = ? WHERE name = ?", string(watched), ring.Domain)
}

// noteChange lists an event among the administrative changes, unless it only says what was seen from outside.
func noteChange(ctx context.Context, tx *database.Tx, e Event) error {
	change := audit.Change{Action: "key." + e.Event, Domain: e.Domain, Detail: e.Fingerprint}
	switch e.Event {
	case "seen", "assumed-seen", "lost-sight":
		return nil
	case "retiring":
		change.Action = "key.rotated"
	}
	if e.Detail != "" {
		change.Detail += ": " + e.Detail
	}
	_, err := audit.Note(ctx, tx, e.At, change)
	return err
}

func (s *Store) saveKey(ctx context.Context, tx *database.Tx, ring *Ring, position int) error {
	key := &ring.Keys[position]
	seen, err := json.Marshal(key.sighting)
	if err != nil {
		return err
	}
	name := privateKeyName(ring.Domain, key.Fingerprint)
	if private := ring.private[key.Fingerprint]; !key.MaySign() {
		err = s.vault.Delete(ctx, tx, name)
	} else if private != nil {
		err = s.vault.Put(ctx, tx, name, private.Seed())
	}
	if err != nil {
		return err
	}
	return tx.Exec(ctx, `INSERT INTO keys
		(domain, fingerprint, position, public, state, created, activated, replaced, expires, purged, sighting)
		VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)
		ON CONFLICT (domain, fingerprint) DO UPDATE SET position = excluded.position,
		state = excluded.state, created = excluded.created, activated = excluded.activated,
		replaced = excluded.replaced, expires = excluded.expires, purged = excluded.purged,
		sighting = excluded.sighting`,
		ring.Domain, key.Fingerprint, position, key.Public[:], string(key.State),
		database.Micros(key.Created), database.Micros(key.Activated),
		database.Micros(key.Replaced), database.Micros(key.Expires), database.Flag(key.Purged), string(seen))
}

// Lock takes a domain's lock across processes. The context ends if it is lost.
func (s *Store) Lock(ctx context.Context, domain string) (held context.Context, release func(), err error) {
	lock, err := s.db.Lock(ctx, "domain "+domain)
	if err != nil {
		return nil, nil, err
	}
	return lock.Held, lock.Release, nil
}

// History returns a domain's audit trail, oldest first.
func (s *Store) History(ctx context.Context, domain string) ([]Event, error) {
	return database.All(ctx, s.db, func(rows *sql.Rows, e *Event) error {
		return rows.Scan(database.Time(&e.At), &e.Domain, &e.Fingerprint, &e.Event, &e.Detail)
	}, "SELECT at, domain, fingerprint, event, detail FROM key_events WHERE domain = ? ORDER BY id", domain)
}

// UpdateAll applies change to every ring, inside the caller's transaction.
func (s *Store) UpdateAll(ctx context.Context, tx *database.Tx, change func(*Ring) error) error {
	rings, err := loadWhere(ctx, tx, "d.revision > ?", int64(0))
	if err != nil {
		return err
	}
	for _, before := range rings {
		ring := before.Clone()
		if err := change(ring); err != nil {
			return err
		}
		if err := s.save(ctx, tx, before, ring); err != nil {
			return err
		}
	}
	return nil
}
