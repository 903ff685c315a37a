package testbed

import (
	"crypto/x509"
	"io"
	"log"
	"net/http"
	"net/netip"
	"os"
	"sync"

	"github.com/letsencrypt/pebble/v2/ca"
	"github.com/letsencrypt/pebble/v2/db"
	"github.com/letsencrypt/pebble/v2/va"
	"github.com/letsencrypt/pebble/v2/wfe"
)

// Pebble is Let's Encrypt's test CA, which really validates each challenge. Serve it with [StartSite].
type Pebble struct {
	http.Handler
	// Root is in PEM.
	Root  []byte
	Roots *x509.CertPool

	store *db.MemoryStore
}

var calmPebble = sync.OnceFunc(func() {
	_ = os.Setenv("PEBBLE_VA_NOSLEEP", "1")
	_ = os.Setenv("PEBBLE_WFE_NONCEREJECT", "0")
	_ = os.Setenv("PEBBLE_AUTHZREUSE", "0")
})

// NewPebble returns a CA that asks resolver for names, and looks for challenges on the ports of the two addresses.
func NewPebble(resolver, httpAddr, tlsAddr string, validSeconds uint64) *Pebble {
	calmPebble()
	port := func(addr string) int { return int(netip.MustParseAddrPort(addr).Port()) }
	quiet := log.New(io.Discard, "", 0)
	store := db.NewMemoryStore()
	profiles := map[string]ca.Profile{"default": {ValidityPeriod: validSeconds}}
	authority := ca.New(quiet, store, "", "ecdsa", 0, 1, profiles)
	validator := va.New(quiet, port(httpAddr), port(tlsAddr), false, resolver, store)
	front := wfe.New(quiet, store, validator, authority, []string{"ca.example"}, false, false, 0, 0)

	root := authority.GetRootCert(0).PEM()
	p := &Pebble{Handler: front.Handler(), Root: root, Roots: x509.NewCertPool(), store: store}
	p.Roots.AppendCertsFromPEM(p.Root)
	return p
}

// Revocation returns the code of the reason for which a certificate was revoked, or -1 if it was not.
func (p *Pebble) Revocation(leaf *x509.Certificate) int {
	revoked := p.store.GetRevokedCertificateByDER(leaf.Raw)
	switch {
	case revoked == nil:
		return -1
	case revoked.Reason == nil:
		return 0
	}
	return int(*revoked.Reason) //nolint:gosec // at most 10
}

// AccountStatus returns the status of the account that obtained a certificate, such as "valid".
func (p *Pebble) AccountStatus(leaf *x509.Certificate) string {
	certificate := p.store.GetCertificateByDER(leaf.Raw)
	if revoked := p.store.GetRevokedCertificateByDER(leaf.Raw); revoked != nil {
		certificate = revoked.Certificate
	}
	return p.store.GetAccountByID(certificate.AccountID).Status
}
