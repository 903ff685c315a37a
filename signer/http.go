package signer

import (
	"errors"
	"net/http"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/token"
	"github.com/mir-keyd/mir-keyd/registry"
)

var (
	errUnauthorized = httpapi.Errorf(http.StatusUnauthorized, "UNAUTHORIZED",
		`the token is unknown, revoked or expired; see "mir-keyd token list"`)
	errNoToken = httpapi.Errorf(http.StatusUnauthorized, "UNAUTHORIZED",
		`send the header "Authorization: Bearer TOKEN", with the word Bearer and a token from "mir-keyd token create"`)
	errPartner = forbidden("",
		"a partner token only raises the registry's rate limit; use one made without --partner")
)

// Signing may trust an older reading of its token, since the commit checks again.
const signingTokenAge = time.Second

// Routes returns the signing API. It puts status behind the same tokens.
func (s *Signer) Routes(status func(http.ResponseWriter, *http.Request, *token.Token) error) []httpapi.Route {
	// A small batch body becomes megabytes of claims, so few are worked on at once.
	batches := httpapi.NewGate(8, 128, httpapi.MaxBatchBody, time.Minute)
	return []httpapi.Route{
		{Pattern: "POST /v1/sign", Handler: s.authorized(signingTokenAge, s.signOne)},
		{Pattern: "POST /v1/sign/batch", Handler: s.authorized(0, gated(batches, s.signBatch))},
		{Pattern: "POST /v1/subject", Handler: s.authorized(0, s.subject)},
		{Pattern: "GET /v1/status", Handler: s.authorized(0, status)},
		{Pattern: "GET /v1/token", Handler: s.describeToken},
	}
}

// Authorized puts a handler behind the tokens that may sign.
func (s *Signer) Authorized(next func(http.ResponseWriter, *http.Request, *token.Token) error) httpapi.Handler {
	return s.authorized(0, next)
}

func (s *Signer) caller(r *http.Request, maxAge time.Duration) (*token.Token, error) {
	secret := token.Bearer(r.Header.Get("Authorization"))
	if secret == "" {
		return nil, errNoToken
	}
	caller, err := s.Tokens.Find(r.Context(), secret, maxAge)
	if errors.Is(err, token.ErrInvalid) {
		return nil, errUnauthorized
	}
	return caller, err
}

// callerHandler serves a route for a caller whose token has been checked.
type callerHandler func(http.ResponseWriter, *http.Request, *token.Token) error

// authorized admits only tokens that may sign, as read no longer than maxAge ago.
func (s *Signer) authorized(maxAge time.Duration, next callerHandler) httpapi.Handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		caller, err := s.caller(r, maxAge)
		if err != nil {
			return err
		}
		if caller.Partner {
			return errPartner
		}
		return next(w, r, caller)
	}
}

// gated comes after the token's check, so that only a known caller's body is held in memory.
func gated(gate *httpapi.Gate, next callerHandler) callerHandler {
	return func(w http.ResponseWriter, r *http.Request, caller *token.Token) error {
		return gate.Limit(func(w http.ResponseWriter, r *http.Request) error { return next(w, r, caller) })(w, r)
	}
}

func (s *Signer) describeToken(w http.ResponseWriter, r *http.Request) error {
	caller, err := s.caller(r, 0)
	if err == nil {
		httpapi.Send(w, http.StatusOK, httpapi.Marshal(caller))
	}
	return err
}

func readRequest(r *http.Request, parse func([]byte) (Request, error)) (Request, error) {
	body, err := httpapi.Body(r, httpapi.MaxBody)
	if err != nil {
		return Request{}, err
	}
	return parse(body)
}

func (s *Signer) signOne(w http.ResponseWriter, r *http.Request, caller *token.Token) error {
	request, err := readRequest(r, ParseRequest)
	if err != nil {
		return err
	}
	request.IdempotencyKey, err = s.requestKey(r, caller, request.IdempotencyKey)
	if err != nil {
		return err
	}
	outcomes, err := s.Sign(r.Context(), caller, []Request{request})
	if err != nil {
		return err
	}
	return outcomes[0].Result().Send(w)
}

func (s *Signer) signBatch(w http.ResponseWriter, r *http.Request, caller *token.Token) error {
	if len(keyHeaderLines(r.Header)) > 0 { // ignoring it would let a retry sign everything twice
		return httpapi.Invalid("idempotencyKey",
			"a batch takes no Idempotency-Key header; give each request its own idempotencyKey")
	}
	items, err := httpapi.Batch(r, "requests", httpapi.MaxBatch, httpapi.MaxBatchBody)
	if err != nil {
		return err
	}
	outcomes, err := s.SignJSON(r.Context(), caller, items, Request{})
	if err == nil {
		registry.SendOutcomes(w, outcomes)
	}
	return err
}

func (s *Signer) subject(w http.ResponseWriter, r *http.Request, caller *token.Token) error {
	request, err := readRequest(r, parseSubjectRequest)
	if err != nil {
		return err
	}
	subject, err := s.Subject(r.Context(), caller, request)
	if err == nil {
		httpapi.Send(w, http.StatusOK, []byte(`{"subject":"`+subject+`"}`))
	}
	return err
}
