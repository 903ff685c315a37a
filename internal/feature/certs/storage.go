package certs

import (
	"context"
	"errors"
	"io/fs"
	"path"
	"slices"
	"strings"
	"sync"

	"github.com/caddyserver/certmagic"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/vault"
)

// secretPrefix starts the vault names of certificates and ACME accounts.
const secretPrefix = "acme/"

// storage keeps certmagic's files in the vault: sealed, and shared between daemons.
type storage struct {
	db    *database.DB
	vault *vault.Vault
	locks sync.Map
}

func (s *storage) Store(ctx context.Context, key string, value []byte) error {
	return s.vault.Write(ctx, func(tx *database.Tx) error { return s.put(ctx, tx, key, value) })
}

func (s *storage) put(ctx context.Context, tx *database.Tx, key string, value []byte) error {
	// The key is the first file that a renewal overwrites.
	if strings.HasPrefix(key, sitesFolder+"/") && path.Ext(key) == ".key" {
		if err := s.keepEarlier(ctx, tx, path.Dir(key)); err != nil {
			return err
		}
	}
	return s.vault.Put(ctx, tx, secretPrefix+key, value)
}

func (s *storage) Load(ctx context.Context, key string) ([]byte, error) {
	return s.vault.Get(ctx, s.db, secretPrefix+key)
}

// under returns key itself and everything below it.
func (s *storage) under(ctx context.Context, q database.Querier, key string) ([]vault.Entry, error) {
	name := strings.TrimSuffix(secretPrefix+key, "/")
	entries, err := s.vault.List(ctx, q, name)
	entries = slices.DeleteFunc(entries, func(e vault.Entry) bool { return !strings.HasPrefix(e.Name+"/", name+"/") })
	if err == nil && len(entries) == 0 {
		err = fs.ErrNotExist
	}
	return entries, err
}

func (s *storage) Delete(ctx context.Context, key string) error {
	return s.db.Write(ctx, func(tx *database.Tx) error { return s.remove(ctx, tx, key) })
}

func (s *storage) remove(ctx context.Context, tx *database.Tx, key string) error {
	entries, err := s.under(ctx, tx, key)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, entry := range entries {
		err = errors.Join(err, s.vault.Delete(ctx, tx, entry.Name))
	}
	return err
}

func (s *storage) Exists(ctx context.Context, key string) bool {
	_, err := s.under(ctx, s.db, key)
	return err == nil
}

func (s *storage) List(ctx context.Context, prefix string, recursive bool) (keys []string, err error) {
	entries, err := s.under(ctx, s.db, prefix)
	for _, entry := range entries {
		key := strings.TrimSuffix(prefix, "/")
		for step := range strings.SplitSeq(strings.TrimPrefix(entry.Name, secretPrefix+key), "/") {
			if step == "" {
				continue
			}
			key = path.Join(key, step)
			keys = append(keys, key)
			if !recursive {
				break
			}
		}
	}
	slices.Sort(keys)
	return slices.Compact(keys), err
}

func (s *storage) Stat(ctx context.Context, key string) (certmagic.KeyInfo, error) {
	entries, err := s.under(ctx, s.db, key)
	if err != nil {
		return certmagic.KeyInfo{}, err
	}
	value, err := s.Load(ctx, key)
	if errors.Is(err, fs.ErrNotExist) {
		return certmagic.KeyInfo{Key: key}, nil // a folder
	}
	return certmagic.KeyInfo{Key: key, Modified: entries[0].Modified, Size: int64(len(value)), IsTerminal: true}, err
}

func (s *storage) Lock(ctx context.Context, name string) error {
	lock, err := s.db.Lock(ctx, secretPrefix+name)
	if err == nil {
		s.locks.Store(name, lock)
	}
	return err
}

func (s *storage) Unlock(_ context.Context, name string) error {
	if lock, held := s.locks.LoadAndDelete(name); held {
		lock.(*database.Lock).Release()
	}
	return nil
}
