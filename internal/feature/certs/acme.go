// Package certs gives the public listener its certificate: from files, or from an
// ACME certificate authority through certmagic.
package certs

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/caddyserver/certmagic"
	"github.com/mholt/acmez/v3/acme"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/vault"
	"github.com/mir-keyd/mir-keyd/publisher"
)

// Source provides certificates.
type Source interface {
	TLSConfig() *tls.Config
	// Expiries returns when each name's certificate ends; zero where there is none yet.
	Expiries() map[string]time.Time
}

var protocols = []string{"h2", "http/1.1"}

// ACMEOptions are what automatic certificates need.
type ACMEOptions struct {
	Public *config.Public
	DB     *database.DB
	Vault  *vault.Vault
	Log    *slog.Logger
	// Challenge prepares a dns-01 value for a host.
	Challenge func(host, record, value string) (publisher.Challenge, error)
	// RenewalCheck replaces certmagic's ten minutes.
	RenewalCheck time.Duration
}

// ACME obtains and renews certificates in the background, so that an outage of
// the CA stops nothing else. It never asks for a name that was not given to it.
type ACME struct {
	magic  *certmagic.Config
	cache  *certmagic.Cache
	issuer *certmagic.ACMEIssuer

	mu    sync.Mutex
	names []string
}

// NewACME makes no request until [ACME.Manage] is called.
func NewACME(options ACMEOptions) (*ACME, error) {
	settings := options.Public.ACME
	roots, err := config.Roots("public.acme.ca_file", settings.CAFile)
	if err != nil {
		return nil, err
	}
	// Every part gets its own storage and logger: zero fields would inherit certmagic's globals.
	a := &ACME{}
	logger := newZapLogger(options.Log)
	a.cache = certmagic.NewCache(certmagic.CacheOptions{
		GetConfigForCert:   func(certmagic.Certificate) (*certmagic.Config, error) { return a.magic, nil },
		RenewCheckInterval: options.RenewalCheck,
		Logger:             logger,
	})
	a.magic = certmagic.New(a.cache, certmagic.Config{
		Storage: &storage{db: options.DB, vault: options.Vault},
		Logger:  logger,
		OCSP:    certmagic.OCSPConfig{DisableStapling: true},
	})

	template := certmagic.ACMEIssuer{
		CA:                      settings.Directory,
		TestCA:                  settings.Directory, // or retries would go to Let's Encrypt's staging server
		TrustedRoots:            roots,
		Email:                   settings.Email,
		Agreed:                  true,
		Logger:                  logger,
		DisableHTTPChallenge:    settings.Challenge != config.ChallengeHTTP,
		DisableTLSALPNChallenge: settings.Challenge != config.ChallengeTLSALPN,
	}
	// Pointed at our own listeners, the solvers open no port of their own.
	switch settings.Challenge {
	case config.ChallengeHTTP:
		template.ListenHost, template.AltHTTPPort = splitAddress(settings.HTTPListen)
	case config.ChallengeTLSALPN:
		template.ListenHost, template.AltTLSALPNPort = splitAddress(options.Public.Listen)
	default:
		template.DNS01Solver = dnsSolver(options.Challenge)
	}
	a.issuer = certmagic.NewACMEIssuer(a.magic, template)
	a.magic.Issuers = []certmagic.Issuer{a.issuer}
	return a, nil
}

func splitAddress(address string) (string, int) {
	host, text, _ := net.SplitHostPort(address) // checked with the settings
	port, _ := strconv.Atoi(text)
	return host, port
}

// Manage makes names the set of names that have certificates.
func (a *ACME) Manage(ctx context.Context, names []string) error {
	a.mu.Lock()
	before := a.names
	a.names = names
	a.mu.Unlock()
	for _, name := range before {
		if !slices.Contains(names, name) {
			a.cache.RemoveManaged([]certmagic.SubjectIssuer{{Subject: name}})
		}
	}
	added := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return slices.Contains(before, name) })
	return a.magic.ManageAsync(ctx, added)
}

// Close stops renewing.
func (a *ACME) Close() { a.cache.Stop() }

// TLSConfig implements [Source].
func (a *ACME) TLSConfig() *tls.Config {
	c := a.magic.TLSConfig()
	c.NextProtos = slices.Concat(protocols, c.NextProtos)
	c.CurvePreferences = nil // Go's defaults include the post-quantum exchange
	return c
}

// Expiries implements [Source].
func (a *ACME) Expiries() map[string]time.Time {
	a.mu.Lock()
	defer a.mu.Unlock()
	expiries := map[string]time.Time{}
	for _, name := range a.names {
		expiries[name] = time.Time{}
		for _, certificate := range a.cache.AllMatchingCertificates(name) {
			expiries[name] = certificate.Leaf.NotAfter
		}
	}
	return expiries
}

// HTTPHandler answers http-01 challenges, also those that another daemon began,
// and sends all else to HTTPS.
func (a *ACME) HTTPHandler() http.Handler {
	return a.issuer.HTTPChallengeHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		target := url.URL{Host: r.Host}
		a.mu.Lock()
		known := slices.Contains(a.names, strings.ToLower(target.Hostname()))
		a.mu.Unlock()
		if !known {
			http.NotFound(w, r)
			return
		}
		http.Redirect(w, r, "https://"+target.Hostname()+r.URL.RequestURI(), http.StatusPermanentRedirect)
	}))
}

// dnsSolver replaces certmagic's, which takes one provider for all names and is
// content when any one server has the value.
type dnsSolver func(host, record, value string) (publisher.Challenge, error)

func (s dnsSolver) do(
	ctx context.Context, c acme.Challenge, step func(publisher.Challenge, context.Context) error,
) error {
	challenge, err := s(c.Identifier.Value, c.DNS01TXTRecordName(), c.DNS01KeyAuthorization())
	if err != nil {
		return err
	}
	return step(challenge, ctx)
}

func (s dnsSolver) Present(ctx context.Context, c acme.Challenge) error {
	return s.do(ctx, c, publisher.Challenge.Add)
}

func (s dnsSolver) Wait(ctx context.Context, c acme.Challenge) error {
	return s.do(ctx, c, publisher.Challenge.Wait)
}

func (s dnsSolver) CleanUp(ctx context.Context, c acme.Challenge) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Minute)
	defer cancel()
	return s.do(ctx, c, publisher.Challenge.Remove)
}
