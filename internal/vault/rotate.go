package vault

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/system/datadir"
)

// reseal seals every secret under another key.
func reseal(ctx context.Context, tx *database.Tx, from, to *masterKey) error {
	names, err := database.All(ctx, tx, database.Column[string], "SELECT name FROM secrets")
	if err != nil {
		return err
	}
	for _, name := range names {
		box, err := sealed(ctx, tx, name)
		if err != nil {
			return err
		}
		value, err := from.open(name, box)
		if err != nil {
			return err
		}
		if err := store(ctx, tx, to, name, value); err != nil {
			return err
		}
	}
	return nil
}

// Rotate seals every secret under a new master key. With file "" that key replaces
// the present key file. Otherwise it is the one in file, made if need be, and the
// operator must point the settings at it.
//
// The new key is on disk before the database needs it, so a crash loses nothing.
func (v *Vault) Rotate(ctx context.Context, file string) error {
	lock, err := v.db.Lock(ctx, "master key")
	if err != nil {
		return err
	}
	defer lock.Release()
	target := Source{File: file}
	if file == "" {
		if v.source.Text != "" {
			return fmt.Errorf("the master key comes from $%s, which cannot be rewritten; give --new-key-file", KeyVariable)
		}
		if err := v.settle(ctx); err != nil {
			return err
		}
		target = v.source.staged()
	}
	fresh, err := target.readOrCreate(nil)
	if err != nil {
		return err
	}
	if file == "" {
		if err := datadir.MatchAccess(target.File, v.source.File); err != nil {
			return err
		}
	}
	if err := v.db.Write(ctx, func(tx *database.Tx) error {
		old, err := v.currentKey(ctx, tx)
		if err != nil {
			return err
		}
		if bytes.Equal(old.raw, fresh.raw) {
			return fmt.Errorf("%s holds the present master key; name a new file", target.File)
		}
		return reseal(ctx, tx, old, fresh)
	}); err != nil {
		return err
	}
	v.master.Store(fresh)
	if v.db.Scrub(); file != "" {
		return nil
	}
	return v.settle(ctx)
}

// settle makes a staged key the key file if the database is sealed under it, and
// otherwise discards it.
func (v *Vault) settle(ctx context.Context) error {
	staged := v.source.staged()
	candidate, err := staged.read()
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	current, err := v.currentKey(ctx, v.db)
	if err != nil {
		return err
	}
	if !bytes.Equal(current.raw, candidate.raw) {
		return os.Remove(staged.File)
	}
	return errors.Join(os.Rename(staged.File, v.source.File), datadir.Sync(filepath.Dir(staged.File)))
}

// ExportKey returns the master key of the state that q reads, for a backup.
func (v *Vault) ExportKey(ctx context.Context, q database.Querier) (string, error) {
	key, err := v.currentKey(ctx, q)
	if err != nil {
		return "", err
	}
	return string(key.text()), nil
}

// Adopt opens secrets that were just restored in tx, sealed under exported. If
// source has a key already, they are sealed under that; no key file is overwritten.
func Adopt(ctx context.Context, db *database.DB, tx *database.Tx, exported string, source Source) (*Vault, error) {
	old, err := parseKey(exported, "the backup's master key")
	if err != nil {
		return nil, err
	}
	key, err := source.readOrCreate(old)
	if err != nil {
		return nil, err
	}
	v := &Vault{db: db, source: source}
	v.master.Store(key)
	return v, reseal(ctx, tx, old, key)
}
