package registry

import (
	"net/http"
	"slices"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/singleflight"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/claimtype"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// Options are what a registry needs besides its ledger.
type Options struct {
	Log   *Log
	Types claimtype.Catalog
	// Source discovers other domains' keys.
	Source verifier.Source
	// Own returns the keys of one of this installation's domains, or nil. It
	// returns the same pointer for as long as they are unchanged.
	Own func(domain string) *OwnKeys
	// Accept lists the other domains whose claims are taken, or "*".
	Accept []string
	// Quota is how many claims a day are taken of a domain that only "*" accepts. 0 means any number.
	Quota int64
}

// OwnKeys are a domain's keys as its keystore has them, so they need no discovery.
type OwnKeys struct {
	// Both are by fingerprint.
	Published, Withdrawn map[string]claim.Key
	Channel              verifier.Channel
}

// Service is the registry: ingestion, key history, and the HTTP API.
type Service struct {
	Ledger *Ledger
	Options

	// admitting notes each lookup in the key history; checking stores nothing.
	admitting, checking *verifier.Verifier
	// notedOwn holds the *OwnKeys that the history has, by domain.
	notedOwn sync.Map
	// untracked holds the last lookups of domains that are not in the history, and tracking notes one.
	untracked *lru.Cache[string, sighting]
	tracking  singleflight.Group
}

// NewService returns a registry over a ledger.
func NewService(ledger *Ledger, options Options) *Service {
	s := &Service{Ledger: ledger, Options: options}
	s.untracked, _ = lru.New[string, sighting](maxUntracked) // fails only for a size of 0
	s.admitting = verifier.New(verifier.Options{Source: notingSource{s}, Now: ledger.now})
	s.checking = verifier.New(verifier.Options{Source: options.Source, Now: ledger.now})
	return s
}

const (
	// Queries may use only part of the connection pool; signing needs the rest.
	maxReaders   = 4
	maxWaiting   = 256
	queryTimeout = 10 * time.Second
)

// Reading bounds how many queries run and wait, and for how long.
func (l *Ledger) Reading(next httpapi.Handler) httpapi.Handler { return l.readers.Limit(next) }

// Routes returns the routes that both listeners serve.
func (s *Service) Routes() []httpapi.Route {
	return slices.Concat(httpapi.Wrap([]httpapi.Route{
		{Pattern: "GET /v1/claims", Handler: s.listClaims},
		{Pattern: "GET /v1/claims/{id}", Handler: s.getClaim},
		{Pattern: "POST /v1/claims/batch", Handler: s.getClaims},
		{Pattern: "GET /v1/subjects/{hash}/claims", Handler: s.listClaims},
		{Pattern: "GET /v1/subjects/{hash}/summary", Handler: s.summary},
		{Pattern: "GET /v1/hints", Handler: s.hints},
		{Pattern: "GET /v1/claims/{id}/proof", Handler: s.getProof},
		{Pattern: "POST /v1/claims/proofs", Handler: s.getProofs},
		{Pattern: "GET /v1/log/checkpoint", Handler: s.getCheckpoint},
		{Pattern: "GET /v1/log/consistency", Handler: s.getConsistency},
		{Pattern: "GET /v1/domains/{domain}", Handler: s.getDomain},
		{Pattern: "GET /v1/keys/{fingerprint}", Handler: s.getKey},
	}, s.Ledger.Reading), []httpapi.Route{
		// These may wait for a slow domain, so they must not hold a reader's place.
		{Pattern: "POST /v1/claims", Handler: s.submit},
		{Pattern: "POST /v1/claims/ingest", Handler: s.submitBatch},
		{Pattern: "POST /v1/verify", Handler: s.verify},
		{Pattern: "GET /v1/claims/{id}/status", Handler: s.getStanding},
		{Pattern: "POST /v1/claims/status", Handler: s.getStandings},

		{Pattern: "GET /v1/log", Handler: s.getLog},
		{Pattern: "GET /v1/types", Handler: s.listTypes},
		{Pattern: "GET /v1/types/{type}", Handler: s.getType},
	})
}

func (s *Service) listTypes(w http.ResponseWriter, r *http.Request) error {
	return httpapi.SendCacheable(w, r, recordMaxAge, httpapi.Marshal(map[string]claimtype.Catalog{"types": s.Types}))
}

func (s *Service) getType(w http.ResponseWriter, r *http.Request) error {
	name, err := httpapi.Parse("type", r.PathValue("type"), typed.Type)
	if err != nil {
		return err
	}
	if found := s.Types.Find(name); found != nil {
		return httpapi.SendCacheable(w, r, recordMaxAge, httpapi.Marshal(found))
	}
	return httpapi.NotFound("this registry has no description of that type; /v1/types lists those that it has")
}
