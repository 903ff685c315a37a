// Package token issues and checks bearer tokens. Only their hashes are stored.
package token

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"database/sql"
	"errors"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

// Token is what a bearer may do.
type Token struct {
	Name string `json:"name"`
	// Partner tokens raise the registry's rate limit, and cannot sign.
	Partner bool `json:"partner"`
	// Domains and Types limit signing; an empty list allows any.
	Domains []string   `json:"domains"`
	Types   []string   `json:"types"`
	Created time.Time  `json:"created"`
	Expires *time.Time `json:"expires"`

	hash [sha256.Size]byte
}

// ErrInvalid covers unknown, revoked and expired tokens.
var ErrInvalid = errors.New("the token is unknown, revoked or expired")

// AllowsDomain reports whether the token may act for a domain.
func (t *Token) AllowsDomain(domain string) bool {
	return len(t.Domains) == 0 || slices.Contains(t.Domains, domain)
}

// AllowsType reports whether the token may sign a claim type.
func (t *Token) AllowsType(name string) bool {
	return len(t.Types) == 0 || slices.ContainsFunc(t.Types, func(glob string) bool {
		matches, _ := path.Match(glob, name)
		return matches
	})
}

// Holds reports false once the token is revoked. The ledger asks inside each
// commit, so no cache can delay a revocation.
func (t *Token) Holds(ctx context.Context, q database.Querier) (bool, error) {
	return database.Value[bool](ctx, q, "SELECT 1 FROM tokens WHERE hash = ?", t.hash[:])
}

var (
	validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)
	validGlob = regexp.MustCompile(`^[a-z0-9.:_*?-]+$`)
)

// CheckName says what is wrong with a name for a token, if anything.
func CheckName(name string) error {
	if !validName.MatchString(name) {
		return errors.New("a token's name has up to 64 letters, digits, dots, dashes and underscores")
	}
	return nil
}

// TypeGlob normalises a pattern of claim types, adding "mir." as for types.
func TypeGlob(glob string) (string, error) {
	glob = typed.TypeOwner(glob)
	if !validGlob.MatchString(glob) {
		return "", fmt.Errorf(`%q is not a type or a pattern such as "transaction.*"`, glob)
	}
	if !strings.Contains(glob, ":") && !strings.HasPrefix(glob, "mir.") && !strings.HasPrefix(glob, "*") {
		glob = "mir." + glob
	}
	return glob, nil
}

// Store holds the tokens.
type Store struct {
	db  *database.DB
	now func() time.Time
	// recent holds only valid tokens, so strangers cannot grow it.
	recent sync.Map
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

	const insert = `INSERT INTO tokens (name, hash, partner, domains, types, created, expires)
		VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT (name) DO NOTHING`
	added, err := s.db.Exec(ctx, insert, t.Name, t.hash[:], database.Flag(t.Partner),
		strings.Join(t.Domains, " "), strings.Join(t.Types, " "),
		database.Micros(t.Created), database.OptionalMicros(t.Expires))
	if err == nil && added == 0 {
		err = fmt.Errorf(`a token named %s exists; choose another name, or run "mir-keyd token revoke %[1]s"`, t.Name)
	}
	return secret, err
}

// Revoke deletes a token.
func (s *Store) Revoke(ctx context.Context, name string) error {
	deleted, err := s.db.Exec(ctx, "DELETE FROM tokens WHERE name = ?", name)
	if err == nil && deleted == 0 {
		err = fmt.Errorf(`no token is named %q; see "mir-keyd token list"`, name)
	}
	return err
}

const selectTokens = "SELECT name, hash, partner, domains, types, created, expires FROM tokens "

func scan(rows *sql.Rows, t *Token) error {
	var hash []byte
	var domains, types string
	var expires time.Time
	err := rows.Scan(&t.Name, &hash, &t.Partner, &domains, &types, database.Time(&t.Created), database.Time(&expires))
	copy(t.hash[:], hash)
	t.Domains = strings.Fields(domains)
	t.Types = strings.Fields(types)
	if !expires.IsZero() {
		t.Expires = &expires
	}
	return err
}

// List returns all tokens by name.
func (s *Store) List(ctx context.Context) ([]Token, error) {
	return database.All(ctx, s.db, scan, selectTokens+"ORDER BY name")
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

// Bearer returns the secret in an Authorization header, or "".
func Bearer(header string) string {
	if scheme, secret, _ := strings.Cut(header, " "); strings.EqualFold(scheme, "Bearer") {
		return strings.TrimSpace(secret)
	}
	return ""
}
