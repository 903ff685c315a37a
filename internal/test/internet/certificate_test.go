//go:build linux

package internet

import (
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"strings"
	"testing"
	"time"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// expiredCertificate is its own issuer, which clients never notice: they look at the dates first.
func expiredCertificate(t testing.TB, domain string) (cert, key []byte) {
	cert, key = world.ca.Issue(t, domain)
	pair := Must(tls.X509KeyPair(cert, key))(t)
	pair.Leaf.NotAfter = time.Now().Add(-time.Minute)
	der := Must(x509.CreateCertificate(rand.Reader, pair.Leaf, pair.Leaf, pair.Leaf.PublicKey, pair.PrivateKey))(t)
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), key
}

func TestAnExpiredCertificateIsLoggedOnce(t *testing.T) {
	mainTest(t)
	_, web := registerSite(t, zoneSettings{})
	web.useCertificate(expiredCertificate(t, web.domain))
	web.nginx("error_log stderr info;") // a line for each handshake that fails
	i := webOnly(web)
	daemon := i.serve()

	// The fault's text would differ from second to second.
	daemon.Await(t, "it has looked in four different seconds", func() bool {
		seconds := map[string]bool{}
		for line := range strings.Lines(web.process.Output()) {
			if second, _, found := strings.Cut(line, " ["); found && strings.Contains(line, "SSL_do_handshake") {
				seconds[second] = true
			}
		}
		return len(seconds) >= 4
	})
	Equal(t, "errors in the log", strings.Count(daemon.Output(), "level=ERROR"), 1)
	Contains(t, daemon.Output(), "expired")
	i.isHeldBack("expired")

	web.useCertificate(world.ca.Issue(t, web.domain))
	web.nginx(briefCaching)
	i.start().isHealthy()
}
