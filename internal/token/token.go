// Package token issues and checks bearer tokens. Only their hashes are stored.
package token

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
	"github.com/mir-keyd/mir-keyd/internal/trail"
)

// Token is what a bearer may do.
type Token struct {
	Name string `json:"name"`
	// ID tells apart the tokens that have had one name, as app#1 and app#2.
	ID string `json:"id"`
	// Partner tokens raise the registry's rate limit, and cannot sign.
	Partner bool `json:"partner"`
	// Retract lets it take claims back, within its domains and types.
	Retract bool `json:"retract"`
	// Domains and Types limit signing; an empty list allows any.
	Domains []string    `json:"domains"`
	Types   []string    `json:"types"`
	Created time.Time   `json:"created"`
	Expires *time.Time  `json:"expires"`
	Asker   trail.Asker `json:"-"`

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

// CheckMayRetract says why the token may retract nothing, if that is so.
func (t *Token) CheckMayRetract() error {
	if !t.Retract {
		return fmt.Errorf("token %s may not retract claims; use one made with --retract", t.Name)
	}
	return nil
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

// Bearer returns the secret in an Authorization header, or "".
func Bearer(header string) string {
	if scheme, secret, _ := strings.Cut(header, " "); strings.EqualFold(scheme, "Bearer") {
		return strings.TrimSpace(secret)
	}
	return ""
}
