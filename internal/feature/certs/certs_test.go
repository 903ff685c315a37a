package certs_test

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/daemon"
	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	"github.com/mir-keyd/mir-keyd/internal/test/dnshost"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/signer"
	"github.com/mir-keyd/mir-keyd/verifier"
)

const domain = "shop.example"

func TestMain(m *testing.M) { os.Exit(Run(m)) }

// startPebble runs a CA whose certificates last a few seconds, so that renewal comes by itself.
func startPebble(t *testing.T, resolver, httpAddr, tlsAddr string) (api *Site, root []byte) {
	pebble := NewPebble(resolver, httpAddr, tlsAddr, 8)
	return StartSite(t, pebble, "ca.example"), pebble.Root
}

func serve(t *testing.T, dir, settings string) (running *daemon.Daemon, stop func()) {
	c := Must(config.Load(WriteFile(t, dir, "a.toml", "[local]\nlisten = '127.0.0.1:0'\n"+settings)))(t)
	running = Must(daemon.Start(t.Context(), c, slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn})),
		daemon.Options{RenewalCheck: 200 * time.Millisecond}))(t)
	stop = sync.OnceFunc(func() { OK(t, running.Stop()) })
	t.Cleanup(stop)
	return running, stop
}

// serial returns the serial number of the certificate served for name, or "".
func serial(addr, name string, roots *x509.CertPool) string {
	conn, err := tls.Dial("tcp", addr, &tls.Config{ServerName: name, RootCAs: roots, NextProtos: []string{"h2"}})
	if err != nil {
		return ""
	}
	defer conn.Close()
	return conn.ConnectionState().PeerCertificates[0].SerialNumber.String() + " " + conn.ConnectionState().NegotiatedProtocol
}

func sign(t *testing.T, running *daemon.Daemon) (text []byte) {
	Eventually(t, "it signs", func() bool {
		outcome := Must(running.Node().Signer.Sign(t.Context(), nil, []signer.Request{{Type: "account.created", UserID: "1"}}))(t)[0]
		if outcome.Err == nil {
			text = outcome.Record.Claim
		}
		return text != nil
	})
	return text
}

func TestIssuanceAndRenewalWithEachChallenge(t *testing.T) {
	t.Parallel()
	for _, challenge := range []string{config.ChallengeTLSALPN, config.ChallengeHTTP, config.ChallengeDNS} {
		t.Run(challenge, func(t *testing.T) {
			host, dir, httpAddr, tlsAddr := dnshost.BIND(t), t.TempDir(), FreeAddr(t), FreeAddr(t)
			api, root := startPebble(t, host.Addr, httpAddr, tlsAddr)
			settings := fmt.Sprintf(`[public]
listen = %q
[public.acme]
challenge = %q
directory = "https://%s/dir"
ca_file = %q
http_listen = %q
[discovery]
resolvers = [%q]
ca_file = %q
[[domain]]
name = %q
check_url = "https://%[1]s"
[domain.dns]
check_servers = [%[6]q]
%[9]s`, tlsAddr, challenge, api.Addr, WriteFile(t, dir, "api.pem", api.PEM), httpAddr, host.Addr, WriteFile(t, dir, "root.pem", root), domain, host.Settings)
			running, stop := serve(t, dir, settings)
			signed, roots := sign(t, running), x509.NewCertPool()
			roots.AppendCertsFromPEM(root)

			var first string
			Eventually(t, "it has a certificate", func() bool { first = serial(tlsAddr, domain, roots); return first != "" })
			Eventually(t, "it renews", func() bool { now := serial(tlsAddr, domain, roots); return now != "" && now != first })
			Contains(t, first, " h2")
			metrics, err := http.Get("http://" + running.LocalAddr + "/metrics")
			OK(t, err)
			defer metrics.Body.Close()
			Contains(t, string(Must(io.ReadAll(metrics.Body))(t)), `mir_certificate_expiry_timestamp_seconds{name="shop.example"} 1.`)
			Equal(t, "a certificate for another name", serial(tlsAddr, "other.example", roots), "")

			discovery := &verifier.Discovery{
				Resolvers: []string{host.Addr}, RootCAs: roots, AllowNetworks: []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")},
				Dial: func(ctx context.Context, network, _ string) (net.Conn, error) {
					return new(net.Dialer).DialContext(ctx, network, tlsAddr)
				},
			}
			Eventually(t, "discovery uses HTTPS", func() bool { return Must(discovery.Lookup(t.Context(), domain))(t).Channel == verifier.HTTPS })
			Equal(t, "accepted", verifier.New(verifier.Options{Source: discovery}).Verify(t.Context(), signed).Accepted(), true)
			Eventually(t, "no challenge is left in DNS", func() bool {
				return len(Must(dnsquery.Resolver{host.Addr}.Lookup(t.Context(), "_acme-challenge."+domain, dns.TypeTXT))(t).Records) == 0
			})
			for _, file := range Must(filepath.Glob(filepath.Join(dir, "mir-keyd-data", "*.db*")))(t) {
				// Another process reads it: closing the file here would drop SQLite's locks.
				Fails(t, exec.Command("grep", "-q", "PRIVATE KEY", file).Run(), "exit status 1")
			}

			stop()
			running, _ = serve(t, dir, strings.Replace(settings, api.Addr, FreeAddr(t), 1)) // the CA is down
			sign(t, running)
		})
	}
}

func TestCertificateFilesAreReloaded(t *testing.T) {
	authority, dir := NewCA(t), t.TempDir()
	cert, key := authority.Issue(t, domain)
	running, _ := serve(t, dir, fmt.Sprintf("[public]\nlisten = '127.0.0.1:0'\ntls = 'files'\ncert_file = %q\nkey_file = %q",
		WriteFile(t, dir, "cert.pem", cert), WriteFile(t, dir, "key.pem", key)))
	first := serial(running.PublicAddr, domain, authority.Pool)
	Contains(t, first, " h2")
	cert, key = authority.Issue(t, domain)
	WriteFile(t, dir, "cert.pem", cert)
	for until := time.Now().Add(1200 * time.Millisecond); time.Now().Before(until); time.Sleep(100 * time.Millisecond) {
		Equal(t, "while only one file is new", serial(running.PublicAddr, domain, authority.Pool), first)
	}
	WriteFile(t, dir, "key.pem", key)
	Eventually(t, "the new certificate is served", func() bool { return serial(running.PublicAddr, domain, authority.Pool) != first })
}
