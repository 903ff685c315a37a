package vault

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/audit"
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

	if file == "" {
		return v.rotateInPlace(ctx)
	}
	fresh, err := Source{File: file}.readOrCreate(nil)
	if err != nil {
		return err
	}
	return v.switchKey(ctx, fresh, file)
}

// RotateTo seals every secret under a key that the operator keeps: one from [Source.Fetch] or [Given].
// It writes no file, and wherever it stops, either that key or the present one opens the database.
func (v *Vault) RotateTo(ctx context.Context, kept Source) error {
	fresh, err := kept.read()
	if err != nil {
		return err
	}
	lock, err := v.db.Lock(ctx, "master key")
	if err != nil {
		return err
	}
	defer lock.Release()
	return v.switchKey(ctx, fresh, kept.origin())
}

// rotateInPlace stages a new key beside the key file, reseals the database, and only
// then renames the staged key. Wherever it stops, one of the two files opens the
// database, and [Source.find] tries both.
func (v *Vault) rotateInPlace(ctx context.Context) error {
	source := v.source.Load()
	if source.Command != nil {
		return errors.New("the master key comes from master_key_command, which cannot be rewritten; " +
			"store a new key, and give the command that prints it with --new-key-command")
	}
	if source.Text != "" {
		return fmt.Errorf("the master key comes from $%s, which cannot be rewritten; give --new-key-file", KeyVariable)
	}
	// An interrupted rotation may have left the database's only key in the staged file.
	if err := v.promoteOrDiscardStaged(ctx); err != nil {
		return err
	}

	staged := source.staged()
	fresh, err := staged.readOrCreate(nil)
	if err != nil {
		return err
	}
	if err := datadir.MatchAccess(staged.File, source.File); err != nil {
		return err
	}

	if err := v.switchKey(ctx, fresh, source.File); err != nil {
		return err
	}
	return v.promoteOrDiscardStaged(ctx)
}

// switchKey reseals the database, in one transaction, under a key that is already durable. place says where.
func (v *Vault) switchKey(ctx context.Context, fresh *masterKey, place string) error {
	err := v.Write(ctx, func(tx *database.Tx) error {
		old, err := v.currentKey(ctx, tx)
		if err != nil {
			return err
		}
		if old.equal(fresh) {
			return fmt.Errorf("%s is the present master key; give a new one", place)
		}
		change := audit.Change{Action: "master-key.rotated", Detail: "to " + place}
		if _, err := audit.Note(ctx, tx, time.Now(), change); err != nil {
			return err
		}
		// The database's files keep boxes that the old key opens.
		if err := tx.NeedScrub(ctx); err != nil {
			return err
		}
		return reseal(ctx, tx, old, fresh)
	})
	if err != nil {
		return err
	}

	v.master.Store(fresh)
	v.db.Scrub()
	return nil
}

// promoteOrDiscardStaged leaves no staged key. One that the database is sealed under
// becomes the key file. Any other is removed, but only once the right key has been found.
func (v *Vault) promoteOrDiscardStaged(ctx context.Context) error {
	source := v.source.Load()
	staged := source.staged()
	candidate, err := staged.read()
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}

	current, err := v.currentKey(ctx, v.db)
	if err != nil {
		return err
	}
	if !current.equal(candidate) {
		return os.Remove(staged.File)
	}
	renameErr := os.Rename(staged.File, source.File)
	syncErr := datadir.Sync(filepath.Dir(staged.File))
	return errors.Join(renameErr, syncErr)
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
// One with a command must come from [Source.Fetch].
func Adopt(ctx context.Context, db *database.DB, tx *database.Tx, exported string, source Source) (*Vault, error) {
	old, err := parseKey(exported, "the backup's master key")
	if err != nil {
		return nil, err
	}
	key, err := source.readOrCreate(old)
	if err != nil {
		return nil, err
	}
	v := &Vault{db: db}
	v.Use(source)
	v.master.Store(key)
	return v, reseal(ctx, tx, old, key)
}
