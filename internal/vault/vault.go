// Package vault keeps secrets in the database, sealed under a master key that is
// kept outside it. Each secret is bound to its name, so rows cannot be swapped.
package vault

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"sync/atomic"
	"time"
	"unicode/utf8"

	"golang.org/x/sync/singleflight"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
)

// checkName names an empty secret that every database with a master key has. All
// secrets are sealed under the one key that opens it.
const checkName = "check"

// Vault seals and opens secrets.
type Vault struct {
	// New is set if this process gave the database its first master key.
	New bool

	db     *database.DB
	source atomic.Pointer[Source]
	// master is the key that last opened the database. Another process may have rotated it since.
	master atomic.Pointer[masterKey]

	// runs and failed keep the source's command from being run more than it must.
	runs   singleflight.Group
	failed atomic.Pointer[failure]
}

// Open finds the master key. It makes one only for a database that never had one.
func Open(ctx context.Context, db *database.DB, source Source) (*Vault, error) {
	v := &Vault{db: db}
	v.Use(source)
	check, err := sealed(ctx, db, checkName)
	if errors.Is(err, fs.ErrNotExist) {
		source, err = source.Fetch(ctx)
		if err == nil {
			err = db.Write(ctx, func(tx *database.Tx) error { return v.initialise(ctx, tx, source) })
		}
		if err == nil {
			check, err = sealed(ctx, db, checkName)
		}
	}
	if err != nil {
		return nil, err
	}
	key, err := source.find(ctx, check)
	v.master.Store(key)
	return v, err
}

// initialise gives the database its first master key, unless another process just did.
func (v *Vault) initialise(ctx context.Context, tx *database.Tx, source Source) error {
	_, err := sealed(ctx, tx, checkName)
	if !errors.Is(err, fs.ErrNotExist) {
		return err
	}

	key, err := source.readOrCreate(nil)
	if err != nil {
		return err
	}
	v.New = true
	return store(ctx, tx, key, checkName, nil)
}

// currentKey returns the master key of the state that q reads, reading it again if it has been rotated since.
func (v *Vault) currentKey(ctx context.Context, q database.Querier) (*masterKey, error) {
	check, err := sealed(ctx, q, checkName)
	if err != nil {
		return nil, err
	}
	if key := v.master.Load(); key.opens(check) {
		return key, nil
	}

	source := v.source.Load()
	if source.Command != nil {
		if _, writing := q.(*database.Tx); writing {
			return nil, errRotated
		}
		key, err := v.runAgain(ctx, check)
		if err != nil {
			return nil, fmt.Errorf("%w: %w", errOutdated, err)
		}
		return key, nil
	}
	key, err := source.find(ctx, check)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errOutdated, err)
	}
	v.master.Store(key)
	return key, nil
}

// errOutdated is what an app is told. Without it, the database would be blamed.
var errOutdated = httpapi.Unavailable("SETTINGS_OUTDATED", 5*time.Second,
	"the master key has been rotated; have the settings name the new one, and reload the daemon")

// sealed returns a secret's box, or an error that is [fs.ErrNotExist].
func sealed(ctx context.Context, q database.Querier, name string) ([]byte, error) {
	box, err := database.Value[[]byte](ctx, q, "SELECT sealed FROM secrets WHERE name = ?", name)
	if err == nil && box == nil {
		err = fmt.Errorf("secret %s: %w", name, fs.ErrNotExist)
	}
	return box, err
}

func store(ctx context.Context, tx *database.Tx, key *masterKey, name string, value []byte) error {
	return tx.Exec(ctx, `INSERT INTO secrets (name, sealed, modified) VALUES (?, ?, ?)
		ON CONFLICT (name) DO UPDATE SET sealed = excluded.sealed, modified = excluded.modified`,
		name, key.seal(name, value), database.Micros(time.Now()))
}

// Get returns a secret, or an error that is [fs.ErrNotExist].
func (v *Vault) Get(ctx context.Context, q database.Querier, name string) ([]byte, error) {
	box, err := sealed(ctx, q, name)
	if err != nil {
		return nil, err
	}
	if value, err := v.master.Load().open(name, box); err == nil {
		return value, nil
	}

	// The key may have been rotated since it was read.
	key, err := v.currentKey(ctx, q)
	if err != nil {
		return nil, err
	}
	return key.open(name, box)
}

// Put stores a secret, in a transaction of [Vault.Write].
func (v *Vault) Put(ctx context.Context, tx *database.Tx, name string, value []byte) error {
	// Checked inside tx, so that nothing is sealed under a key that was rotated away.
	key, err := v.currentKey(ctx, tx)
	if err != nil {
		return err
	}
	return store(ctx, tx, key, name, value)
}

// Delete destroys a secret.
func (v *Vault) Delete(ctx context.Context, tx *database.Tx, name string) error {
	deleted, err := tx.Change(ctx, "DELETE FROM secrets WHERE name = ?", name)
	if err != nil || deleted == 0 {
		return err
	}
	return tx.NeedScrub(ctx)
}

// Ensure returns a secret, first storing what create makes if there is none.
func (v *Vault) Ensure(ctx context.Context, name string, create func() ([]byte, error)) ([]byte, error) {
	value, err := v.Get(ctx, v.db, name)
	if !errors.Is(err, fs.ErrNotExist) {
		return value, err
	}

	err = v.Write(ctx, func(tx *database.Tx) (err error) {
		// Another process may have been first, and then its secret stands.
		value, err = v.Get(ctx, tx, name)
		if !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		value, err = create()
		if err != nil {
			return err
		}
		return v.Put(ctx, tx, name, value)
	})
	return value, err
}

// Entry describes a secret without opening it.
type Entry struct {
	Name     string
	Modified time.Time
}

// List returns the secrets whose names start with prefix.
func (v *Vault) List(ctx context.Context, q database.Querier, prefix string) ([]Entry, error) {
	const query = "SELECT name, modified FROM secrets WHERE substr(name, 1, ?) = ? ORDER BY name"
	scan := func(rows *sql.Rows, e *Entry) error { return rows.Scan(&e.Name, database.Time(&e.Modified)) }
	return database.All(ctx, q, scan, query, utf8.RuneCountInString(prefix), prefix)
}

// RandomSecret makes 256 random bits, for [Vault.Ensure].
func RandomSecret() ([]byte, error) {
	secret := make([]byte, 32)
	_, err := rand.Read(secret)
	return secret, err
}
