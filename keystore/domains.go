package keystore

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/audit"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
)

// PolicyOf returns the durations in a domain's settings.
func PolicyOf(d *config.Domain) Policy {
	return Policy{
		Lifetime:     d.KeyLifetime.Get(),
		Overlap:      d.Overlap.Get(),
		DNSRetention: d.DNSRetention.Get(),
		TTL:          d.TTL.Get(),
		DNSOnly:      d.WellKnown == config.Off,
	}
}

func subjectSecretName(domain string) string { return "subject/" + domain }

// SubjectSecret returns the HMAC key of a domain's subjects.
func (s *Store) SubjectSecret(ctx context.Context, domain string) ([]byte, error) {
	return s.vault.Get(ctx, s.db, subjectSecretName(domain))
}

// HasClaims reports whether the ledger holds any claim of a domain.
type HasClaims func(ctx context.Context, q database.Querier, domain string) (bool, error)

// Ensure gives each new domain its keys and subject secret. It refuses a change
// to how subjects are derived once there are claims: that would split every
// user's history.
func (s *Store) Ensure(ctx context.Context, now time.Time, domains []*config.Domain, hasClaims HasClaims) error {
	differences, err := s.differences(ctx, domains)
	if err != nil || len(differences) == 0 {
		return err
	}
	return s.vault.Write(ctx, func(tx *database.Tx) (err error) {
		for _, d := range differences {
			if d.isNew {
				err = s.create(ctx, tx, now, d.domain, d.secret)
			} else {
				err = s.changeSubjects(ctx, tx, now, d.domain, d.secret, hasClaims)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// difference is a domain that is not stored as its settings have it.
type difference struct {
	domain *config.Domain
	isNew  bool
	// secret is the subject secret that the settings name, if any.
	secret string
}

func (s *Store) differences(ctx context.Context, domains []*config.Domain) (found []difference, err error) {
	modes := map[string]string{}
	if err := database.Each(ctx, s.db, func(rows *sql.Rows) error {
		var name, mode string
		err := rows.Scan(&name, &mode)
		modes[name] = mode
		return err
	}, "SELECT name, subject_mode FROM domains"); err != nil {
		return nil, err
	}
	for _, d := range domains {
		given, err := config.Secret("subject_secret", d.SubjectSecretFile, d.SubjectSecretEnv)
		same := modes[d.Name] == d.Subject
		if err != nil && !same { // once it is imported, commands need no access to the original
			return nil, err
		}
		if same && given != "" {
			stored, err := s.SubjectSecret(ctx, d.Name)
			if err != nil {
				return nil, err
			}
			same = bytes.Equal(stored, []byte(given))
		}
		if !same {
			found = append(found, difference{domain: d, isNew: modes[d.Name] == "", secret: given})
		}
	}
	return found, nil
}

func (s *Store) create(ctx context.Context, tx *database.Tx, now time.Time, d *config.Domain, secret string) error {
	const insert = `INSERT INTO domains (name, revision, subject_mode, watch) VALUES (?, 0, ?, '{}')
		ON CONFLICT (name) DO UPDATE SET subject_mode = excluded.subject_mode WHERE domains.subject_mode = ''`
	added, err := tx.Change(ctx, insert, d.Name, d.Subject)
	if err != nil || added == 0 { // another process was first
		return err
	}
	secret = cmp.Or(secret, rand.Text()+rand.Text())
	if err := s.vault.Put(ctx, tx, subjectSecretName(d.Name), []byte(secret)); err != nil {
		return err
	}
	if _, err := load(ctx, tx, d.Name); !errors.Is(err, ErrNoKeys) { // a restore has given it keys
		return err
	}
	ring := &Ring{Domain: d.Name}
	ring.topUp(now)
	return s.save(ctx, tx, &Ring{}, ring)
}

// Add stores a new domain with the keys that fill gives it, inside the caller's transaction.
// Its subjects are left to [Store.Ensure], as the secret that the settings name may not be here yet.
func (s *Store) Add(ctx context.Context, tx *database.Tx, domain string, fill func(*Ring) error) error {
	ring := &Ring{Domain: domain}
	if err := fill(ring); err != nil {
		return err
	}
	const insert = "INSERT INTO domains (name, revision, subject_mode, watch) VALUES (?, 0, '', '{}')"
	if err := tx.Exec(ctx, insert, domain); err != nil {
		return err
	}
	return s.save(ctx, tx, &Ring{}, ring)
}

func (s *Store) changeSubjects(
	ctx context.Context, tx *database.Tx, now time.Time, d *config.Domain, secret string, hasClaims HasClaims,
) error {
	used, err := hasClaims(ctx, tx, d.Name)
	if err != nil {
		return err
	}
	if used {
		return config.Errorf("%s: its claims use another subject setting or subject secret, and a change would give "+
			"every user a new subject; restore the earlier setting", d.Name)
	}
	change := audit.Change{Action: "subjects.changed", Domain: d.Name, Detail: "to " + d.Subject}
	if secret != "" {
		change.Detail += ", with the secret that the settings name"
		if err := s.vault.Put(ctx, tx, subjectSecretName(d.Name), []byte(secret)); err != nil {
			return err
		}
	}
	if _, err := audit.Note(ctx, tx, now, change); err != nil {
		return err
	}
	return tx.Exec(ctx, "UPDATE domains SET subject_mode = ? WHERE name = ?", d.Subject, d.Name)
}
