package registry

import (
	"time"

	"github.com/mir-keyd/mir-keyd/internal/httpapi"
)

// Service is the registry's HTTP API.
type Service struct {
	Ledger *Ledger
}

// Routes returns the routes that both listeners serve.
func (s *Service) Routes() []httpapi.Route {
	return httpapi.Wrap([]httpapi.Route{
		{Pattern: "GET /v1/claims", Handler: s.listClaims},
		{Pattern: "GET /v1/claims/{id}", Handler: s.getClaim},
		{Pattern: "POST /v1/claims/batch", Handler: s.getClaims},
		{Pattern: "GET /v1/subjects/{hash}/claims", Handler: s.listClaims},
	}, s.Ledger.Reading)
}

const (
	// Queries may use only part of the connection pool; signing and DNS need the rest.
	maxReaders   = 4
	maxWaiting   = 256
	queryTimeout = 10 * time.Second
)

// Reading bounds how many queries run and wait, and for how long.
func (l *Ledger) Reading(next httpapi.Handler) httpapi.Handler { return l.readers.Limit(next) }
