package e2e

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"strings"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/feature/certs"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// writePublic makes the installation a plain registry with more settings under [public].
func (i *install) writePublic(resolver, more string) {
	WriteFile(i.t, i.dir, "mir-keyd.toml", fmt.Sprintf(
		"[local]\nlisten = %q\n[discovery]\nresolvers = [%q]\n[public]\nlisten = %q\nhostname = 'shop.test'\n%s",
		i.local, resolver, i.public, more))
}

// The daemon holds the ports, and learns of the command's challenge only through the database.
func TestCertificateReplaceBesideTheDaemon(t *testing.T) {
	t.Parallel()
	for _, challenge := range []string{"tls-alpn-01", "http-01"} {
		t.Run(challenge, func(t *testing.T) {
			t.Parallel()
			i := newInstall(t, settings{domain: "-"})
			resolver, httpAddr := StartResolver(t, "shop.test. A 127.0.0.1").Addr, FreeAddr(t)
			pebble := NewPebble(resolver, httpAddr, i.public, 6*86400)
			api := StartSite(t, pebble, "ca.example")
			acme := fmt.Sprintf(
				"[public.acme]\nchallenge = %q\ndirectory = 'https://%s/dir'\nca_file = %q\nhttp_listen = %q\n",
				challenge, api.Addr, WriteFile(t, i.dir, "api.pem", api.PEM), httpAddr)
			i.writePublic(resolver, acme)
			var leaf *x509.Certificate
			shakeHands := func() bool {
				conn, err := tls.Dial("tcp", i.public, &tls.Config{ServerName: "shop.test", RootCAs: pebble.Roots})
				if err != nil {
					return false
				}
				leaf = conn.ConnectionState().PeerCertificates[0]
				return conn.Close() == nil
			}
			i.launch().process.Await(t, "it has a certificate", shakeHands)
			old := leaf

			listed := decode[[]certs.Certificate](t, i.ok("certificate", "list", "--json"))[0]
			Equal(t, "key", listed.KeyFingerprint, fmt.Sprintf("%x", sha256.Sum256(old.RawSubjectPublicKeyInfo)))
			Contains(t, i.ok("certificate", "replace", "--dry-run"), "would revoke certificate "+listed.Serial)
			Equal(t, "the account after a dry run", pebble.AccountStatus(old), "valid")

			outcome := decode[certs.Outcome](t, i.ok("certificate", "replace", "--json"))
			Equal(t, "revoked", outcome.Revoked[0].Serial, listed.Serial)
			Equal(t, "a handshake", shakeHands(), true)
			Equal(t, "reasons", [2]int{pebble.Revocation(old), pebble.Revocation(leaf)}, [2]int{1, -1})
			Equal(t, "accounts", pebble.AccountStatus(old)+" "+pebble.AccountStatus(leaf), "deactivated valid")
			Contains(t, i.ok("certificate", "list"), "shop.test", "current", "Pebble", outcome.Obtained[0].Serial)

			// Its keys stay in storage after a move behind a proxy.
			i.writePublic(resolver, "tls = 'off'\n"+acme)
			Contains(t, i.exits(1, "", "certificate", "replace", "--yes"), "a daemon still serves it", "not finished")
			Contains(t, i.exits(1, "", "status"), "mir-keyd certificate replace")
			i.kill()
			Contains(t, i.exits(1, "", "certificate", "replace"), "this continues", "revoked certificate", "proxy")
			Equal(t, "the reason", pebble.Revocation(leaf), 1)
			i.ok("status")
		})
	}
}

func TestCertificateCommandsWithoutACME(t *testing.T) {
	t.Parallel()
	i := newInstall(t, settings{domain: "-"})
	i.ok("token", "create", "app")
	Equal(t, "the list", i.ok("certificate", "list", "--json"), "[]\n")
	Contains(t, i.exits(1, "", "certificate", "replace"), "serves no TLS", "web server or proxy")

	chain, key := NewCA(t).Issue(t, "shop.test", "www.shop.test")
	both := WriteFile(t, i.dir, "both.pem", append(key, chain...))
	i.writePublic(i.dns, fmt.Sprintf("tls = 'files'\ncert_file = %q\nkey_file = %[1]q", both))
	list := i.ok("certificate", "list")
	Contains(t, list, "shop.test,www.shop.test", "test root")
	Equal(t, "lines", strings.Count(list, "\n"), 2)
	Contains(t, i.exits(1, "", "certificate", "replace", "--yes"), "another program", both)

	WriteFile(t, i.dir, "both.pem", key)
	Contains(t, i.exits(2, "", "certificate", "list"), "public.cert_file", "no certificate")
}
