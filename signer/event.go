package signer

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/claimtype"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/protocol/retraction"
	"github.com/mir-keyd/mir-keyd/internal/text/pii"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
	"github.com/mir-keyd/mir-keyd/internal/token"
	"github.com/mir-keyd/mir-keyd/internal/trail"
	"github.com/mir-keyd/mir-keyd/registry"
)

const (
	maxUserID         = 1024
	maxIdempotencyKey = 255
)

// event is a request that has passed every check.
type event struct {
	claim.Event
	// timeGiven is false when the signer chooses the timestamp.
	timeGiven   bool
	idempotency *registry.Idempotency
	warnings    []httpapi.Warning
	// derivation is nil if the request brought its own subject.
	derivation           *derivation
	asker                trail.Asker
	unlessRetractedAfter int64
}

// Check returns what [Signer.Sign] would say of a request by itself, and signs nothing.
func (s *Signer) Check(ctx context.Context, caller *token.Token, r Request) ([]httpapi.Warning, error) {
	e, err := s.check(ctx, caller, r)
	return e.warnings, err
}

func forbidden(member, format string, args ...any) error {
	e := httpapi.Errorf(http.StatusForbidden, "FORBIDDEN", format, args...)
	e.Member = member
	return e
}

func (s *Signer) check(ctx context.Context, caller *token.Token, r Request) (e event, err error) {
	domain, err := s.domain(caller, r.Domain)
	if err != nil {
		return e, err
	}
	e.Domain = domain.Name
	e.asker = trail.SignCommand
	if caller != nil {
		e.asker = caller.Asker
	}
	e.Type, err = s.claimType(caller, r.Type)
	if err != nil {
		return e, err
	}

	switch {
	case r.Subject == "":
		e.Subject, e.derivation, err = s.derive(ctx, domain, r.UserID)
	case r.UserID != "":
		err = httpapi.Invalid("subject", "send userId or subject, not both")
	default:
		e.Subject, err = httpapi.Parse("subject", r.Subject, parseSubject)
	}
	if err != nil {
		return e, err
	}

	e.timeGiven = r.Timestamp != ""
	e.Time, err = httpapi.Parse("timestamp", r.Timestamp, s.parseTimestamp)
	if err != nil {
		return e, err
	}
	e.Metadata, err = s.metadata(domain, e.Type, r.Metadata)
	if err != nil {
		return e, err
	}
	if retraction.IsType(e.Domain, e.Type) {
		if err := checkRetraction(caller, e.Metadata); err != nil {
			return e, err
		}
	}

	e.idempotency, err = s.idempotency(caller, r.IdempotencyKey, e.Event)
	if err != nil {
		return e, err
	}
	e.warnings, err = doubts(domain, r, &e)
	return e, err
}

func (s *Signer) domain(caller *token.Token, text string) (*config.Domain, error) {
	name, err := httpapi.Parse("domain", text, typed.Domain)
	if err != nil {
		return nil, err
	}

	// A domain that is left out is never guessed: the settings or the token must leave one choice.
	switch {
	case name != "":
	case len(s.Config.Domains) == 1:
		name = s.Config.Domains[0].Name
	case caller != nil && len(caller.Domains) == 1:
		name = caller.Domains[0]
	default:
		return nil, httpapi.Invalid("domain", "domain is missing; it can be left out only where there is exactly one")
	}

	if caller != nil && !caller.AllowsDomain(name) {
		return nil, forbidden("domain",
			"token %s may not act for %s; use one made with --domain %[2]s", caller.Name, name)
	}
	if domain := s.Config.Domain(name); domain != nil {
		return domain, nil
	}
	return nil, httpapi.Invalid("domain", "domain %s is not configured here; add a [[domain]] section for it", name)
}

func (s *Signer) claimType(caller *token.Token, text string) (string, error) {
	name, err := httpapi.Parse("type", text, claimtype.Parse)
	switch {
	case err != nil:
		return "", err
	case name == "":
		return "", httpapi.Invalid("type", `type is missing; send one such as "transaction.completed"`)
	case len(name) > 512:
		return "", httpapi.Invalid("type", "type is over the limit of 512 characters")
	}
	if err := s.Types.CheckName(name); err != nil {
		return "", httpapi.Invalid("type", "type %v", err)
	}
	if caller != nil && !caller.AllowsType(name) {
		return "", forbidden("type", "token %s may sign only %s", caller.Name, strings.Join(caller.Types, ", "))
	}
	return name, nil
}

func parseSubject(text string) (string, error) {
	subject, err := typed.Hash(text)
	if err != nil {
		return "", fmt.Errorf("%w; send your own ID for the user as userId instead", err)
	}
	return subject, nil
}

func (s *Signer) parseTimestamp(text string) (time.Time, error) {
	t, err := typed.Timestamp(text)
	switch {
	case err != nil && isEpoch(text):
		err = errEpoch
	case err != nil:
	case t.After(s.Now().Add(claim.ClockSkew)):
		err = errors.New("is over 5 minutes ahead, so verifiers would reject the claim; " +
			"check the clock and the zone, or leave it out")
	case t.Year() <= 1:
		err = errors.New("is in the year 1, as an unset date is; set it, or leave it out")
	}
	return t, err
}

func (s *Signer) metadata(domain *config.Domain, claimType string, raw []byte) (canonical []byte, err error) {
	if raw != nil {
		// First, since the other checks quote member names.
		if path, kind := pii.Find(raw, domain.AllowPII); kind != "" {
			return nil, httpapi.Invalid(path, "%q holds %s, and a signed claim cannot be corrected; "+
				"remove it, or list the member under allow_pii if it is not personal", path, kind)
		}
		canonical, err = claim.SignableMetadata(raw)
		if err != nil {
			refusal := httpapi.Invalid("metadata", "%v", err)
			if cause, ok := errors.AsType[*claim.Error](err); ok {
				refusal.Code = string(cause.Code)
			}
			return nil, refusal
		}
	}
	if err := s.Types.CheckMetadata(claimType, canonical); err != nil {
		return nil, httpapi.Invalid("metadata", "%v", err)
	}
	return canonical, nil
}

// idempotency identifies the event by its meaning, so that a retry may spell it
// differently. Keys are per token name, and are hashed under a secret because
// apps build them from user IDs.
func (s *Signer) idempotency(caller *token.Token, key string, e claim.Event) (*registry.Idempotency, error) {
	if key == "" {
		return nil, nil
	}
	if len(key) > maxIdempotencyKey {
		return nil, httpapi.Invalid("idempotencyKey",
			"the idempotency key is over the limit of %d bytes", maxIdempotencyKey)
	}

	scope := ""
	if caller != nil {
		scope = caller.Name
	}

	meaning := make([]byte, 0, 512)
	for _, line := range [...]string{e.Domain, e.Type, e.Subject} {
		meaning = append(append(meaning, line...), '\n')
	}
	meaning = append(e.Time.AppendFormat(meaning, time.RFC3339Nano), '\n')
	meaning = append(meaning, e.Metadata...)
	return &registry.Idempotency{
		Key:     s.idempotencyMACs.sum(s.IdempotencySecret, scope, "\n", key),
		Request: sha256.Sum256(meaning),
	}, nil
}
