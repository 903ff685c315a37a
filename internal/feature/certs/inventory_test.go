package certs

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"math/big"
	"path/filepath"
	"testing"
	"time"

	"github.com/caddyserver/certmagic"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/internal/vault"
)

// newInstallation has a CA that does not listen.
func newInstallation(t *testing.T) Installation {
	t.Parallel()
	dir := t.TempDir()
	db := OpenDatabase(t, database.Options{Dir: filepath.Join(dir, "data")})
	return Installation{ACMEOptions: ACMEOptions{
		Public: &config.Public{ACME: config.ACME{Directory: "https://" + FreeAddr(t) + "/dir"}},
		DB:     db,
		Vault:  Must(vault.Open(t.Context(), db, vault.Source{File: filepath.Join(dir, "master.key")}))(t),
	}}
}

func selfSigned(t *testing.T, site string, validFor time.Duration) credential {
	public, private, err := ed25519.GenerateKey(nil)
	OK(t, err)
	template := &x509.Certificate{SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(validFor)}
	der := Must(x509.CreateCertificate(rand.Reader, template, template, public, private))(t)
	return credential{
		Site:  site,
		Key:   Must(certmagic.PEMEncodePrivateKey(private))(t),
		Chain: pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}),
		leaf:  Must(x509.ParseCertificate(der))(t),
	}
}

func store(t *testing.T, s *storage, c credential) {
	OK(t, s.Store(t.Context(), siteFile(c.Site, ".key"), c.Key))
	OK(t, s.Store(t.Context(), siteFile(c.Site, ".crt"), c.Chain))
}

func TestARenewalKeepsOnlyWhatMayNeedRevoking(t *testing.T) {
	i := newInstallation(t)
	ctx, s, site := t.Context(), i.storage(), i.site("a.example")
	OK(t, i.DB.Write(ctx, func(tx *database.Tx) error {
		return s.keep(ctx, tx, earlierFolder+"/"+site, selfSigned(t, site, -time.Hour))
	}))
	valid := selfSigned(t, site, time.Hour)
	store(t, s, valid)
	OK(t, s.Store(ctx, siteFile(site, ".key"), selfSigned(t, site, time.Hour).Key)) // and then it crashes
	exposed := i.exposed(Must(s.snapshot(ctx))(t))
	Equal(t, "exposed", len(exposed), 1)
	Equal(t, "its key is at hand", string(exposed[0].Key) == string(valid.Key), true)

	store(t, s, selfSigned(t, site, -time.Hour))
	store(t, s, selfSigned(t, site, time.Hour))
	earlier := Must(s.snapshot(ctx))(t).earlier
	Equal(t, "earlier certificates", len(earlier), 1)
	Equal(t, "the valid one's key is kept", string(earlier[0].Key) == string(valid.Key), true)
}

func TestAnExpiredCertificateIsDestroyedWithoutItsCA(t *testing.T) {
	i := newInstallation(t)
	store(t, i.storage(), selfSigned(t, i.site("a.example"), -time.Hour))
	outcome := Must(i.Replace(t.Context(), ReplaceOptions{}))(t)
	Equal(t, "finished", outcome.Finished, true)
	Equal(t, "sites", len(Must(i.storage().keys(t.Context(), i.DB, sitesFolder))(t)), 0)
}

func TestADaemonTakesASeatAgainAfterLosingIt(t *testing.T) {
	s := newInstallation(t).storage()
	f := &follower{ACME: &ACME{storage: s}}
	defer f.leave()
	connection, lose := context.WithCancel(t.Context())
	f.sit(connection)
	lose()
	f.lock.Release()
	f.sit(t.Context())
	_, err := s.callRoll(t.Context(), 0)
	Fails(t, err, "a daemon has not said")
}
