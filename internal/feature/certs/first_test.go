package certs_test

import (
	"crypto/x509"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/daemon"
	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	"github.com/mir-keyd/mir-keyd/internal/test/dnshost"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

const sixDays = 6 * 86400

// site is a daemon that needs a certificate before it can sign, and its CA.
type site struct {
	t               *testing.T
	name, dir, addr string
	host            *dnshost.Host
	roots           *x509.CertPool
	settings        string
	running         *daemon.Daemon
	stop            func()
	caBusy, caGone  atomic.Bool
	refused, orders atomic.Int64
}

// newSite needs a name that no other test uses, since certmagic keeps challenges in a global, by name.
func newSite(t *testing.T, name, challenge string, seconds uint64) *site {
	t.Parallel()
	s := &site{t: t, dir: t.TempDir(), addr: FreeAddr(t), host: dnshost.BIND(t), roots: x509.NewCertPool()}
	s.name = name
	s.host.Seed("*."+dnshost.Zone, "A", "127.0.0.1")
	pebble := NewPebble(s.host.Addr, FreeAddr(t), s.addr, seconds)
	s.roots.AppendCertsFromPEM(pebble.Root)
	api := StartSite(t, s.withFaults(pebble), "ca.example")
	s.settings = fmt.Sprintf(`[local]
listen = "127.0.0.1:0"
[public]
listen = %q
[public.acme]
challenge = %q
directory = "https://%s/dir"
ca_file = %q
[discovery]
resolvers = [%q]
ca_file = %q
[[domain]]
name = %q
check_url = "https://%[1]s"
`, s.addr, challenge, api.Addr, WriteFile(t, s.dir, "api.pem", api.PEM), s.host.Addr,
		WriteFile(t, s.dir, "root.pem", pebble.Root), name)
	return s
}

func (s *site) withFaults(ca http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case s.caGone.Load():
			s.refused.Add(1)
			panic(http.ErrAbortHandler)
		case s.caBusy.Load():
			s.refused.Add(1)
			http.Error(w, "down for maintenance", http.StatusServiceUnavailable)
			return
		case r.URL.Path == "/order-plz":
			s.orders.Add(1)
		}
		ca.ServeHTTP(w, r)
	})
}

func (s *site) start() {
	t := s.t
	file := Must(os.Create(s.dir + "/log"))(t)
	c := Must(config.Load(WriteFile(t, s.dir, "a.toml", s.settings)))(t)
	running := Must(daemon.Start(t.Context(), c, slog.New(slog.NewTextHandler(file, nil)), daemon.Options{}))(t)
	s.running = running
	s.stop = sync.OnceFunc(func() {
		OK(t, running.Stop())
		OK(t, file.Close())
		t.Log(s.log())
	})
	t.Cleanup(s.stop)
}

func (s *site) log() string { return string(Must(os.ReadFile(s.dir + "/log"))(s.t)) }

func (s *site) awaitLog(text string) {
	Eventually(s.t, "the log has "+text, func() bool { return strings.Contains(s.log(), text) })
}

func (s *site) awaitCertificate() {
	Eventually(s.t, "it has a certificate", func() bool { return serial(s.addr, s.name, s.roots) != "" })
}

func TestAHealthyStartAndRestartLogNoError(t *testing.T) {
	s := newSite(t, "healthy."+domain, config.ChallengeTLSALPN, sixDays)
	s.start()
	sign(t, s.running)
	s.stop()
	Equal(t, "errors at the first start", strings.Count(s.log(), "level=ERROR"), 0)

	s.start()
	Equal(t, "the stored certificate is served at once", serial(s.addr, s.name, s.roots) != "", true)
	metrics := Must(http.Get("http://" + s.running.LocalAddr + "/metrics"))(t) //nolint:bodyclose // closed next
	defer metrics.Body.Close()
	Contains(t, string(Must(io.ReadAll(metrics.Body))(t)), `mir_certificate_lifetime_seconds{name="`+s.name+`"} 518`)
	s.stop()
	Equal(t, "errors at the restart", strings.Count(s.log(), "level=ERROR"), 0)
	Equal(t, "orders", s.orders.Load(), 1)
}

func TestTheFirstCertificateOutlastsAnOutageOfTheCA(t *testing.T) {
	s := newSite(t, "outage."+domain, config.ChallengeTLSALPN, sixDays)
	s.caGone.Store(true)
	s.start()
	s.awaitLog("no certificate yet; trying again")

	s.refused.Store(0)
	s.caBusy.Store(true)
	s.caGone.Store(false)
	Eventually(t, "it tries twice more", func() bool { return s.refused.Load() >= 2 })
	s.caBusy.Store(false)
	s.awaitCertificate()
	Equal(t, "errors: one for each fault", strings.Count(s.log(), "level=ERROR"), 2)
	Contains(t, s.log(), "HTTP 503")
}

func TestTheFirstCertificateOutlastsARestartOfTheDatabase(t *testing.T) {
	s := newSite(t, "database."+domain, config.ChallengeTLSALPN, sixDays)
	server := StartPostgres(t)
	s.settings = fmt.Sprintf("database = %q\n", server.NewDatabase(t)) + s.settings
	s.caBusy.Store(true)
	s.start()
	s.awaitLog("HTTP 503")
	server.Crash()
	s.caBusy.Store(false)
	Eventually(t, "a try fails on the database", func() bool { return strings.Count(s.log(), "trying again") >= 2 })
	server.Start(t)
	s.awaitCertificate()
}

func TestNoChallengeIsWrittenBelowANameThatLivesByAWildcard(t *testing.T) {
	s := newSite(t, "pay."+domain, config.ChallengeDNS, sixDays)
	s.settings += fmt.Sprintf("[domain.dns]\ncheck_servers = [%q]\n%s", s.host.Addr, s.host.Settings)
	s.start()
	s.awaitLog("trying again")
	_, line, _ := strings.Cut(s.log(), "trying again")
	line, _, _ = strings.Cut(line, "\n")
	Contains(t, line, "_acme-challenge.pay.shop.example", "wildcard")
	s.stop()
	Equal(t, "writes", s.host.Writes.Load(), 0)
	answer := Must(dnsquery.Resolver{s.host.Addr}.Lookup(t.Context(), "pay."+domain, dns.TypeA))(t)
	Equal(t, "addresses", len(answer.Records), 1)
}

func TestAReloadIsInForceExactlyWhenItSucceeds(t *testing.T) {
	s := newSite(t, "reload."+domain, config.ChallengeTLSALPN, sixDays)
	s.caBusy.Store(true)
	s.start()
	more := s.settings + fmt.Sprintf("[[domain]]\nname = 'side.example'\ncheck_url = 'https://%s'\n", s.addr)
	WriteFile(t, s.dir, "a.toml", more+"subject_secret_file = 'absent'")
	Fails(t, s.running.Reload(t.Context()), "absent")
	Equal(t, "domains", len(s.running.Node().Config.Domains), 1)

	WriteFile(t, s.dir, "a.toml", more)
	OK(t, s.running.Reload(t.Context()))
	Equal(t, "domains", len(s.running.Node().Config.Domains), 2)
	s.awaitLog("name=side.example")
}

func TestACertificateThatAgedInStorageIsRenewedAtTheStart(t *testing.T) {
	s := newSite(t, "aged."+domain, config.ChallengeTLSALPN, 600) // due for renewal from its start
	s.start()
	s.awaitLog("obtained a certificate")
	s.stop()
	Equal(t, "orders", s.orders.Load(), 1)
	s.start()
	s.awaitLog("certificate renewed successfully")
}

func TestADaemonThatIsStoppingDoesNotReportItsOwnListenerAsDown(t *testing.T) {
	s := newSite(t, "stopping."+domain, config.ChallengeTLSALPN, sixDays)
	s.caBusy.Store(true) // so that the publisher looks often
	s.start()
	slow := Must(net.Dial("tcp", s.running.LocalAddr))(t)
	s.awaitLog("cannot sign yet")
	time.AfterFunc(time.Second, func() { _ = slow.Close() })
	s.stop()
	Equal(t, "failed publications", strings.Count(s.log(), "publication failed"), 0)
}
