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
	"sync"
	"time"

	"github.com/caddyserver/certmagic"
	"github.com/mholt/acmez/v3/acme"
	"golang.org/x/sync/errgroup"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
	"github.com/mir-keyd/mir-keyd/internal/vault"
	"github.com/mir-keyd/mir-keyd/publisher"
)

// Source provides certificates.
type Source interface {
	TLSConfig() *tls.Config
	// Validities has an entry for each name, which is zero while that has no certificate.
	Validities() map[string]Validity
}

// Validity is when a certificate starts and ends.
type Validity struct{ From, Until time.Time }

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
	log *slog.Logger
	// magic serves and renews. first obtains, and logs only for debugging, since its tries repeat.
	magic, first *certmagic.Config
	cache        *certmagic.Cache
	issuer       *certmagic.ACMEIssuer
	storage      *storage

	orders, overdue chan struct{}
	start           sync.Once
	jobs            sync.WaitGroup
	// changing keeps a roll call from being answered while the names change.
	changing sync.Mutex

	mu sync.Mutex
	// watched holds each name, with what ends its watch.
	watched map[string]context.CancelFunc
}

// NewACME makes no request until [ACME.Manage] is called.
func NewACME(options ACMEOptions) (*ACME, error) {
	settings := options.Public.ACME
	ca, err := newAuthority(settings)
	if err != nil {
		return nil, err
	}
	// Every part gets its own storage and logger: zero fields would inherit certmagic's globals.
	a := &ACME{
		log:     options.Log.With("part", "acme"),
		storage: &storage{db: options.DB, vault: options.Vault},
		orders:  make(chan struct{}, maxOrders),
		overdue: make(chan struct{}, 1),
	}
	logger := newZapLogger(a.log, slog.LevelError)
	a.cache = certmagic.NewCache(certmagic.CacheOptions{
		GetConfigForCert:   func(certmagic.Certificate) (*certmagic.Config, error) { return a.magic, nil },
		RenewCheckInterval: options.RenewalCheck,
		Logger:             logger,
	})
	common := certmagic.Config{
		Storage: a.storage,
		Logger:  logger,
		OCSP:    certmagic.OCSPConfig{DisableStapling: true},
	}
	a.magic = certmagic.New(a.cache, common)

	template := certmagic.ACMEIssuer{
		CA:                      settings.Directory,
		TestCA:                  settings.Directory, // or retries would go to Let's Encrypt's staging server
		TrustedRoots:            ca.roots,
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
	a.magic.Issuers = []certmagic.Issuer{unattended{a.issuer, ca, a.storage, a.log}}

	common.Logger = newZapLogger(a.log, slog.LevelDebug)
	template.Logger = common.Logger
	a.first = certmagic.New(a.cache, common)
	a.first.Issuers = []certmagic.Issuer{unattended{certmagic.NewACMEIssuer(a.first, template), ca, a.storage, a.log}}
	return a, nil
}

func splitAddress(address string) (string, int) {
	host, text, _ := net.SplitHostPort(address) // checked with the settings
	port, _ := strconv.Atoi(text)
	return host, port
}

// Manage makes names the set of names that have certificates, until ctx ends. Stored certificates are
// served once it returns, and the others are obtained in the background. It must not run beside itself.
func (a *ACME) Manage(ctx context.Context, names []string) {
	a.changing.Lock()
	defer a.changing.Unlock()
	a.start.Do(func() {
		f := &follower{ACME: a}
		f.sit(ctx) // before anything is served
		a.jobs.Go(func() { f.run(ctx) })
		a.jobs.Go(func() { a.renewOverdue(ctx) })
	})

	before := a.watched
	added := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return before[name] != nil })
	a.loadAll(ctx, added)

	watched := map[string]context.CancelFunc{}
	for _, name := range names {
		watched[name] = before[name]
	}
	for _, name := range added {
		watching, stop := context.WithCancel(ctx)
		watched[name] = stop
		a.jobs.Go(func() { a.watch(watching, name) })
	}
	for name, stop := range before {
		if watched[name] == nil {
			stop()
			a.cache.RemoveManaged([]certmagic.SubjectIssuer{{Subject: name}})
		}
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.watched = watched
}

func (a *ACME) loadAll(ctx context.Context, names []string) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	var loading errgroup.Group
	loading.SetLimit(8)
	for _, name := range names {
		loading.Go(func() error { return a.load(ctx, name) })
	}
	_ = loading.Wait() // the name's watch tries again, and reports
}

// Close stops renewing, and waits for the work of [ACME.Manage], whose context must have ended.
func (a *ACME) Close() {
	a.jobs.Wait()
	a.cache.Stop()
}

// TLSConfig implements [Source].
func (a *ACME) TLSConfig() *tls.Config {
	c := a.magic.TLSConfig()
	c.NextProtos = slices.Concat(protocols, c.NextProtos)
	c.CurvePreferences = nil // Go's defaults include the post-quantum exchange
	return c
}

// Validities implements [Source].
func (a *ACME) Validities() map[string]Validity {
	a.mu.Lock()
	defer a.mu.Unlock()
	validities := map[string]Validity{}
	for name := range a.watched {
		validities[name] = Validity{}
		for _, certificate := range a.cache.AllMatchingCertificates(name) {
			validities[name] = Validity{From: certificate.Leaf.NotBefore, Until: certificate.Leaf.NotAfter}
		}
	}
	return validities
}

// HTTPHandler answers http-01 challenges, also those that another daemon began,
// and sends other reads to HTTPS.
func (a *ACME) HTTPHandler() http.Handler {
	return a.issuer.HTTPChallengeHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		target := url.URL{Host: r.Host}
		a.mu.Lock()
		_, known := a.watched[typed.Name(target.Hostname())]
		a.mu.Unlock()
		if !known {
			http.NotFound(w, r)
			return
		}
		sendToHTTPS(w, r, target.Hostname())
	}))
}

// sendToHTTPS redirects only reads: a client that follows no redirect would take its write for done.
func sendToHTTPS(w http.ResponseWriter, r *http.Request, host string) {
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		httpapi.SendError(w, httpapi.Invalid("", "nothing was done over plain HTTP; use https:// in the URL"))
		return
	}
	http.Redirect(w, r, "https://"+host+r.URL.RequestURI(), http.StatusPermanentRedirect)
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
