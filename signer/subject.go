package signer

import (
	"context"
	"encoding/hex"
	"strings"
	"sync/atomic"
	"time"
	"unicode/utf8"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/text/pii"
	"github.com/mir-keyd/mir-keyd/internal/token"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/registry"
)

// derivation is one reading of a domain's subject mode and secret. Until the domain has a claim, another
// process may replace them, so each commit checks them. From then on none can, and the check is saved.
type derivation struct {
	stored keystore.Subjects
	// committed is set once a claim has been stored under it.
	committed atomic.Bool
	macs      macs
}

// mayBeStale is false for nil, which an event has that brings its own subject.
func (d *derivation) mayBeStale() bool { return d != nil && !d.stored.Final && !d.committed.Load() }

// keyAndDerivation is the condition of an entry whose subject may be stale.
type keyAndDerivation struct {
	key        *keystore.SigningKey
	derivation *derivation
}

func (c keyAndDerivation) Holds(ctx context.Context, q database.Querier) (bool, error) {
	if held, err := c.key.Holds(ctx, q); err != nil || !held {
		return false, err
	}
	return c.derivation.stored.Holds(ctx, q)
}

func (s *Signer) readDerivation(ctx context.Context, domain string) (*derivation, error) {
	stored, err := s.Keys.Subjects(ctx, domain, registry.HasClaims)
	return &derivation{stored: stored}, err
}

// Subject returns the pseudonym for a request's user. A nil caller may do anything.
func (s *Signer) Subject(ctx context.Context, caller *token.Token, r Request) (string, error) {
	domain, err := s.domain(caller, r.Domain)
	if err != nil {
		return "", err
	}
	subject, used, err := s.derive(ctx, domain, r.UserID)
	if used.mayBeStale() { // no commit follows that would notice
		used, err = s.readDerivation(ctx, domain.Name)
		if err == nil {
			s.derivations.values.Store(domain.Name, used)
			subject = used.subject(domain, r.UserID)
		}
	}
	if err == nil {
		err = s.checkMode(domain, used)
	}
	if err != nil {
		return "", err
	}
	return subject, nil
}

func (s *Signer) derive(ctx context.Context, domain *config.Domain, userID string) (string, *derivation, error) {
	if err := checkUserID(domain, userID); err != nil {
		return "", nil, err
	}
	used, err := s.derivations.get(ctx, domain.Name, s.readDerivation)
	if err != nil {
		return "", nil, err
	}
	return used.subject(domain, userID), used, nil
}

func (d *derivation) subject(domain *config.Domain, userID string) string {
	if domain.Subject != config.SubjectHMAC {
		return claim.SubjectSHA256(domain.Name, userID)
	}
	sum := d.macs.sum(d.stored.Secret, domain.Name, ":", userID) // as claim.SubjectHMAC does
	var digits [2 * len(sum)]byte
	hex.Encode(digits[:], sum[:])
	return string(digits[:])
}

func checkUserID(domain *config.Domain, userID string) error {
	switch {
	case strings.TrimSpace(userID) == "":
		return httpapi.Invalid("userId",
			"userId is missing or empty; send your own ID for the user, which is never stored")
	case len(userID) > maxUserID || !utf8.ValidString(userID):
		return httpapi.Invalid("userId", "userId must be UTF-8, and %d bytes at most", maxUserID)
	case domain.Subject == config.SubjectHMAC:
		return nil
	}
	if kind := pii.Guessable(userID); kind != "" {
		return httpapi.Invalid("userId", `userId is %s, which anyone could find from its plain hash; `+
			`send a random ID, or set subject = "hmac"`, kind)
	}
	return nil
}

// checkMode refuses to go by settings that another process has overruled.
func (s *Signer) checkMode(domain *config.Domain, used *derivation) error {
	if used == nil || used.stored.Mode == domain.Subject {
		return nil
	}
	s.derivations.forget(domain.Name, used) // it may be changed back
	return httpapi.Unavailable("SETTINGS_OUTDATED", 5*time.Second,
		"%s now has subject = %q in the database, but this process has %q in its settings; "+
			"make the settings agree, and reload the daemon", domain.Name, used.stored.Mode, domain.Subject)
}
