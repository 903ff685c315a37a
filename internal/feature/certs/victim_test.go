package certs_test

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/daemon"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/feature/certs"
	"github.com/mir-keyd/mir-keyd/internal/node"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

const (
	notRevoked    = -1
	keyCompromise = 1
)

// victim is an installation whose keys are to be replaced, and its CA.
type victim struct {
	t                         *testing.T
	name, dir, addr, httpAddr string
	// top and tail are TOML for those places in the settings.
	top, challenge, tail string
	resolver             string
	pebble               *Pebble
	api                  *Site
	// intercept sees each request to the CA first, and reports whether it has answered.
	intercept atomic.Pointer[func(http.ResponseWriter, *http.Request) bool]
}

// newVictim needs a label that no other test uses, as [newSite] does.
func newVictim(t *testing.T, label string) *victim {
	v := &victim{t: t, name: label + "." + domain, dir: t.TempDir(), addr: FreeAddr(t), httpAddr: FreeAddr(t)}
	v.challenge = config.ChallengeTLSALPN
	v.resolver = StartResolver(t, "*."+domain+". A 127.0.0.1", domain+". A 127.0.0.1").Addr
	v.startCA(sixDays)
	return v
}

func (v *victim) startCA(validSeconds uint64) {
	pebble := NewPebble(v.resolver, v.httpAddr, v.addr, validSeconds)
	v.pebble = pebble
	v.api = StartSite(v.t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if intercept := v.intercept.Load(); intercept == nil || !(*intercept)(w, r) {
			pebble.ServeHTTP(w, r)
		}
	}), "ca.example")
}

// on has handler answer the requests whose path starts with prefix, until [victim.mend].
func (v *victim) on(prefix string, handler http.HandlerFunc) {
	v.intercept.Store(new(func(w http.ResponseWriter, r *http.Request) bool {
		matches := strings.HasPrefix(r.URL.Path, prefix)
		if matches {
			handler(w, r)
		}
		return matches
	}))
}

func (v *victim) mend() { v.intercept.Store(nil) }

func refuse(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "application/problem+json")
	w.WriteHeader(http.StatusTooManyRequests)
	fmt.Fprint(w, `{"type": "urn:ietf:params:acme:error:rateLimited", "detail": "too many\n\u001b[2J"}`)
}

func (v *victim) settings(listen string) *config.Config {
	text := fmt.Sprintf(`%s
[local]
listen = "127.0.0.1:0"
[discovery]
resolvers = [%q]
[public]
listen = %q
hostname = %q
[public.acme]
challenge = %q
directory = "https://%s/dir"
ca_file = %q
http_listen = %q
%s`, v.top, v.resolver, listen, v.name, v.challenge, v.api.Addr,
		WriteFile(v.t, v.dir, "api.pem", v.api.PEM), v.httpAddr, v.tail)
	return Must(config.Load(WriteFile(v.t, v.dir, "a.toml", text)))(v.t)
}

// serveAt starts a daemon, and returns the certificate that it comes to serve.
func (v *victim) serveAt(listen string) (leaf *x509.Certificate, stop func()) {
	log := slog.New(slog.NewTextHandler(v.t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn}))
	running := Must(daemon.Start(v.t.Context(), v.settings(listen), log, daemon.Options{}))(v.t)
	stop = sync.OnceFunc(func() { OK(v.t, running.Stop()) })
	v.t.Cleanup(stop)
	Eventually(v.t, "it has a certificate", func() bool {
		leaf = v.servedAt(listen)
		return leaf != nil
	})
	return leaf, stop
}

func (v *victim) serve() (leaf *x509.Certificate, stop func()) { return v.serveAt(v.addr) }

// stopped returns the certificate of a daemon that has run once.
func (v *victim) stopped() *x509.Certificate {
	leaf, stop := v.serve()
	stop()
	return leaf
}

func (v *victim) servedAt(addr string) *x509.Certificate {
	conn, err := tls.Dial("tcp", addr, &tls.Config{ServerName: v.name, RootCAs: v.pebble.Roots})
	if err != nil {
		return nil
	}
	defer conn.Close()
	return conn.ConnectionState().PeerCertificates[0]
}

// open opens the installation as a command does.
func (v *victim) open() (*node.Node, certs.Installation) {
	n := Must(node.Open(v.t.Context(), v.settings(v.addr), slog.New(slog.DiscardHandler)))(v.t)
	v.t.Cleanup(func() { OK(v.t, n.DB.Close()) })
	installation := n.Certificates(n.Config)
	installation.Challenge = n.Challenge
	return n, installation
}

func (v *victim) try(ctx context.Context, options certs.ReplaceOptions) (certs.Outcome, error) {
	_, installation := v.open()
	return installation.Replace(ctx, options)
}

var patient = certs.ReplaceOptions{Patience: time.Minute}

// replace runs a replacement that must finish without a problem.
func (v *victim) replace() certs.Outcome {
	v.t.Helper()
	outcome := Must(v.try(v.t.Context(), patient))(v.t)
	Equal(v.t, "problems", strings.Join(outcome.Problems, "\n"), "")
	Equal(v.t, "finished", outcome.Finished, true)
	Equal(v.t, "problems of status", v.statusProblems(), "")
	return outcome
}

// unfinished runs a replacement that must leave work, and returns its problems.
func (v *victim) unfinished() string {
	v.t.Helper()
	outcome := Must(v.try(v.t.Context(), patient))(v.t)
	Equal(v.t, "finished", outcome.Finished, false)
	Contains(v.t, v.statusProblems(), "mir-keyd certificate replace")
	return strings.Join(outcome.Problems, "\n")
}

func (v *victim) statusProblems() string {
	n, _ := v.open()
	return strings.Join(n.CertificateProblems(v.t.Context()), "\n")
}

func (v *victim) states() string {
	_, installation := v.open()
	var states []string
	for _, certificate := range Must(installation.List(v.t.Context()))(v.t) {
		states = append(states, certificate.State)
	}
	return strings.Join(states, " ")
}

// secrets returns what the vault has of ACME, by name.
func (v *victim) secrets() map[string][]byte {
	n, _ := v.open()
	secrets := map[string][]byte{}
	for _, entry := range Must(n.Vault.List(v.t.Context(), n.DB, "acme/"))(v.t) {
		secrets[entry.Name] = Must(n.Vault.Get(v.t.Context(), n.DB, entry.Name))(v.t)
	}
	return secrets
}

// restore puts back what [victim.secrets] returned, and nothing else, as restoring a backup does.
func (v *victim) restore(secrets map[string][]byte) {
	n, _ := v.open()
	ctx := v.t.Context()
	OK(v.t, n.DB.Write(ctx, func(tx *database.Tx) error {
		OK(v.t, tx.Exec(ctx, "DELETE FROM secrets WHERE name LIKE 'acme/%'"))
		for name, value := range secrets {
			OK(v.t, n.Vault.Put(ctx, tx, name, value))
		}
		return nil
	}))
}

func (v *victim) wantEnded(leaf *x509.Certificate) {
	v.t.Helper()
	Equal(v.t, "the reason of the revocation", v.pebble.Revocation(leaf), keyCompromise)
	Equal(v.t, "the old account", v.pebble.AccountStatus(leaf), "deactivated")
}

func (v *victim) wantSound(leaf *x509.Certificate) {
	v.t.Helper()
	Equal(v.t, "the new certificate's revocation", v.pebble.Revocation(leaf), notRevoked)
	Equal(v.t, "the new account", v.pebble.AccountStatus(leaf), "valid")
}
