package token

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"database/sql"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/audit"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/trail"
)

// Store holds the tokens.
type Store struct {
	db  *database.DB
	now func() time.Time
	// recent holds only valid tokens, so strangers cannot grow it.
	recent sync.Map
	// saved holds, by asker, the last use that [Store.SaveUses] has written.
	saved sync.Map
}

type remembered struct {
	token *Token
	at    time.Time
}

// NewStore returns the tokens in db.
func NewStore(db *database.DB, now func() time.Time) *Store { return &Store{db: db, now: now} }

const prefix = "mir_"

// Create stores t and returns its secret, which is not kept.
func (s *Store) Create(ctx context.Context, t *Token) (string, error) {
	secret := prefix + strings.ToLower(rand.Text()+rand.Text())
	t.hash = sha256.Sum256([]byte(secret))
	t.Created = s.now().UTC().Truncate(time.Second)

	return secret, s.db.Write(ctx, func(tx *database.Tx) error {
		const next = `SELECT COALESCE(MAX(asker), ?) + 1, COALESCE(MAX(CASE WHEN name = ? THEN ordinal END), 0) + 1
			FROM token_history`
		var asker, ordinal int64
		if _, err := database.Row(ctx, tx, next, int64(trail.LastBuiltIn), t.Name)(&asker, &ordinal); err != nil {
			return err
		}
		t.Asker = trail.Asker(asker)
		t.ID = idOf(t.Name, ordinal)

		const shared = "asker, name, partner, domains, types, created, expires"
		const insert = "INSERT INTO tokens (" + shared + ", hash) VALUES (?, ?, ?, ?, ?, ?, ?, ?) " +
			"ON CONFLICT (name) DO NOTHING"
		added, err := tx.Change(ctx, insert, asker, t.Name, database.Flag(t.Partner),
			strings.Join(t.Domains, " "), strings.Join(t.Types, " "),
			database.Micros(t.Created), database.OptionalMicros(t.Expires), t.hash[:])
		if err != nil {
			return err
		}
		if added == 0 {
			return fmt.Errorf(`a token named %s exists; choose another name, or run "mir-keyd token revoke %[1]s"`,
				t.Name)
		}
		const keep = "INSERT INTO token_history (" + shared + ", ordinal, retract, revoked, used) " +
			"SELECT " + shared + ", ?, ?, 0, 0 FROM tokens WHERE name = ?"
		if err := tx.Exec(ctx, keep, ordinal, database.Flag(t.Retract), t.Name); err != nil {
			return err
		}
		_, err = audit.Note(ctx, tx, s.now(), audit.Change{Action: "token.created", Detail: t.ID + ", " + t.Scope()})
		return err
	})
}

func idOf(name string, ordinal int64) string { return name + "#" + strconv.FormatInt(ordinal, 10) }

// Scope says in words what the token may do.
func (t *Token) Scope() string {
	if t.Partner {
		return "a partner's"
	}
	verb := "signs"
	if t.Retract {
		verb = "signs and retracts"
	}
	types := cmp.Or(strings.Join(t.Types, " "), "any type")
	return verb + " " + types + " for " + cmp.Or(strings.Join(t.Domains, " "), "any domain")
}

// Revoke ends the token in force that has a name or ID.
func (s *Store) Revoke(ctx context.Context, name string) error {
	return s.db.Write(ctx, func(tx *database.Tx) error {
		plainName, _, _ := strings.Cut(name, "#")
		found, err := database.All(ctx, tx, scan, selectTokens+"WHERE tokens.name = ?", plainName)
		if err != nil {
			return err
		}
		if len(found) == 0 || name != plainName && name != found[0].ID {
			return fmt.Errorf(`no token is named %q; see "mir-keyd token list"`, name)
		}
		revoked := &found[0]

		if err := tx.Exec(ctx, "DELETE FROM tokens WHERE name = ?", plainName); err != nil {
			return err
		}
		now := s.now()
		const end = "UPDATE token_history SET revoked = ? WHERE asker = ?"
		if err := tx.Exec(ctx, end, database.Micros(now), int64(revoked.Asker)); err != nil {
			return err
		}
		_, err = audit.Note(ctx, tx, now, audit.Change{Action: "token.revoked", Detail: revoked.ID})
		return err
	})
}

// A token that an older daemon created after the migration has no history.
const selectTokens = `SELECT hash, tokens.asker, tokens.name, COALESCE(ordinal, 0), tokens.partner,
	COALESCE(retract, 0), tokens.domains, tokens.types, tokens.created, tokens.expires
	FROM tokens LEFT JOIN token_history ON token_history.asker = tokens.asker `

func scan(rows *sql.Rows, t *Token) error { return scanWith(rows, t) }

// scanWith reads the columns of [selectTokens], and any that follow them.
func scanWith(rows *sql.Rows, t *Token, more ...any) error {
	var hash []byte
	var ordinal int64
	var domains, types string
	var expires time.Time
	columns := []any{&hash, (*int64)(&t.Asker), &t.Name, &ordinal, &t.Partner, &t.Retract, &domains, &types,
		database.Time(&t.Created), database.Time(&expires)}
	err := rows.Scan(append(columns, more...)...)

	copy(t.hash[:], hash)
	t.Asker = t.Asker.Original()
	t.ID = idOf(t.Name, ordinal)
	t.Domains = strings.Fields(domains)
	t.Types = strings.Fields(types)
	if !expires.IsZero() {
		t.Expires = &expires
	}
	return err
}

// List returns the tokens in force, by name.
func (s *Store) List(ctx context.Context) ([]Token, error) {
	return database.All(ctx, s.db, scan, selectTokens+"ORDER BY tokens.name")
}

// Find returns the token with this secret, from a reading no older than maxAge.
func (s *Store) Find(ctx context.Context, secret string, maxAge time.Duration) (*Token, error) {
	hash := sha256.Sum256([]byte(secret))
	now := s.now()

	value, _ := s.recent.Load(hash)
	known, _ := value.(remembered)
	fresh := known.token != nil && now.Sub(known.at).Abs() < maxAge // Abs, as the clock may be set back
	if !fresh {
		found, err := database.All(ctx, s.db, scan, selectTokens+"WHERE hash = ?", hash[:])
		if err != nil {
			return nil, err
		}
		if len(found) == 0 {
			s.recent.Delete(hash)
			return nil, ErrInvalid
		}
		known = remembered{token: &found[0], at: now}
		s.recent.Store(hash, known)
	}

	if expires := known.token.Expires; expires != nil && !now.Before(*expires) {
		return nil, ErrInvalid
	}
	return known.token, nil
}
