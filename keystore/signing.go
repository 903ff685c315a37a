package keystore

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// ErrNotActive means that a domain has no active key.
var ErrNotActive = errors.New("no key is active")

// SigningKey is a domain's active key at the time it was read.
type SigningKey struct {
	Private             ed25519.PrivateKey
	domain, fingerprint string
}

// SigningKey unseals a domain's active key.
func (s *Store) SigningKey(ctx context.Context, domain string) (key *SigningKey, err error) {
	err = s.db.Snapshot(ctx, func(q database.Querier) error {
		const query = "SELECT fingerprint FROM keys WHERE domain = ? AND state = 'active'"
		fingerprint, err := database.Value[string](ctx, q, query, domain)
		if err != nil || fingerprint == "" {
			return cmp.Or(err, ErrNotActive)
		}
		seed, err := s.vault.Get(ctx, q, privateKeyName(domain, fingerprint))
		if err == nil {
			key = &SigningKey{ed25519.NewKeyFromSeed(seed), domain, fingerprint}
		}
		return err
	})
	return key, err
}

// Holds reports false once the key is replaced or revoked. The ledger asks inside each commit.
func (k *SigningKey) Holds(ctx context.Context, q database.Querier) (bool, error) {
	const query = "SELECT 1 FROM keys WHERE domain = ? AND fingerprint = ? AND state = 'active'"
	return database.Value[bool](ctx, q, query, k.domain, k.fingerprint)
}
