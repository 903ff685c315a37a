package keystore

import (
	"bytes"
	"context"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
)

// Subjects is how a domain's subjects were derived at the time it was read.
type Subjects struct {
	Mode   string
	Secret []byte
	// Final is set if the domain had claims, after which no process changes either.
	Final bool

	store  *Store
	domain string
}

// Subjects reads a domain's subject mode and secret together.
func (s *Store) Subjects(ctx context.Context, domain string, hasClaims HasClaims) (found Subjects, err error) {
	err = s.db.Snapshot(ctx, func(q database.Querier) error {
		found, err = s.readSubjects(ctx, q, domain)
		if err != nil {
			return err
		}
		found.Final, err = hasClaims(ctx, q, domain)
		return err
	})
	return found, err
}

func (s *Store) readSubjects(ctx context.Context, q database.Querier, domain string) (Subjects, error) {
	mode, err := database.Value[string](ctx, q, "SELECT subject_mode FROM domains WHERE name = ?", domain)
	if err != nil {
		return Subjects{}, err
	}
	secret, err := s.vault.Get(ctx, q, subjectSecretName(domain))
	return Subjects{Mode: mode, Secret: secret, store: s, domain: domain}, err
}

// Holds reports false once another mode or secret is stored. The ledger asks inside a commit.
func (s Subjects) Holds(ctx context.Context, q database.Querier) (bool, error) {
	stored, err := s.store.readSubjects(ctx, q, s.domain)
	return err == nil && stored.Mode == s.Mode && bytes.Equal(stored.Secret, s.Secret), err
}

// SubjectChanges returns the domains whose subject mode or secret [Store.Ensure] would change.
func (s *Store) SubjectChanges(ctx context.Context, domains []*config.Domain) ([]*config.Domain, error) {
	differences, err := s.differences(ctx, domains)
	var changed []*config.Domain
	for _, d := range differences {
		if !d.isNew {
			changed = append(changed, d.domain)
		}
	}
	return changed, err
}
