package publisher

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/libdns/libdns"

	"github.com/mir-keyd/mir-keyd/internal/test/dnshost"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestALostFileIsRestoredBeforeSigningAndReportedOnce(t *testing.T) {
	r, file := webrootRig(t)
	Equal(t, "repairs of the first step", len(r.healthy(0, Goal{}).Repairs), 0)
	whole := Must(os.ReadFile(file))(t)
	for name, damage := range map[string]func(){
		"wiped":     func() { OK(t, os.RemoveAll(filepath.Dir(file))) },
		"emptied":   func() { WriteFile(t, "", file, `{"keys":[]}`) },
		"cut short": func() { WriteFile(t, "", file, whole[:len(whole)-9]) },
	} {
		damage()
		Contains(t, fmt.Sprint(name, Must(r.RestoreFile(t.Context(), shop))(t)), file+" had lost the active key")
		Equal(t, "the file", string(Must(os.ReadFile(file))(t)), string(whole))
		Equal(t, "reported again", len(Must(r.RestoreFile(t.Context(), shop))(t))+len(r.healthy(0, Goal{}).Repairs), 0)
	}
}

func TestAFileThatCannotBeRestoredStopsSigningOnlyIfClaimsWouldFail(t *testing.T) {
	r, file := webrootRig(t)
	r.healthy(0, Goal{})
	whole := Must(os.ReadFile(file))(t)
	OK(t, os.RemoveAll(filepath.Dir(filepath.Dir(file))))
	_, err := r.RestoreFile(t.Context(), shop)
	Fails(t, err, "nothing was signed", "does not exist")

	r.site = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(whole) }) // from another host
	Must(r.RestoreFile(t.Context(), shop))(t)
}

func TestRecordsThatSomethingElseRemovedAreReportedOnce(t *testing.T) {
	r := hostedRig(t, dnshost.Route53(t))
	active := r.healthy(0, Goal{}).Active()
	host := Must(r.domains[shop].host(t.Context()))(t)
	Must(host.DeleteRecords(t.Context(), shop, []libdns.Record{libdns.TXT{Name: "_mir-key", Text: active.Public.TXT()}}))(t)
	Contains(t, fmt.Sprint(r.healthy(0, Goal{}).Repairs), "had lost the active key", "manages the zone")
	Equal(t, "reported again", len(r.healthy(0, Goal{}).Repairs), 0)
	Equal(t, "repairs of a rotation", len(r.healthy(90*day, Goal{IfDue: true}).Repairs), 0)
}

func TestALastingFaultIsLoggedOnce(t *testing.T) {
	var output bytes.Buffer
	log := slog.New(slog.NewTextHandler(&output, nil))
	var j job
	for round := range 3 {
		j.report(t.Context(), Status{CanSign: true, Problems: []string{
			"rate-limited until " + time.Unix(int64(round), 0).UTC().Format(time.RFC3339),
			fmt.Sprintf("read tcp 127.0.0.1:%d->127.0.0.1:53: connection reset by peer", 40000+round),
			fmt.Sprintf("ns1 does not serve key 39d8b2c6 yet, after 1d%dh", 1+round),
			fmt.Sprintf("refused, RequestID: 7f%d-aa", round),
		}}, log)
	}
	Equal(t, "error lines", strings.Count(output.String(), "level=ERROR"), 4)
	j.report(t.Context(), Status{CanSign: true, Problems: []string{"ns2 does not serve key 39d8b2c6 yet, after 1d"}}, log)
	Equal(t, "error lines after another fault", strings.Count(output.String(), "level=ERROR"), 5)
}

func TestAFirstCertificateIsWaitedForButNotForEver(t *testing.T) {
	r, _ := webrootRig(t)
	r.domains[shop].outside.(network).Fetcher.Dial = siteWithoutCertificate(t)
	for _, wait := range []time.Duration{0, certificatePatience - time.Second} {
		status := r.step(wait, Goal{})
		Equal(t, "problems", fmt.Sprint(status.Problems), "[]")
		Contains(t, fmt.Sprint(status.Notes), "no certificate yet")
	}
	for range 2 {
		Contains(t, fmt.Sprint(r.step(time.Second, Goal{}).Problems), "has no certificate for "+shop)
	}
}

func siteWithoutCertificate(t *testing.T) func(context.Context, string, string) (net.Conn, error) {
	site := httptest.NewUnstartedServer(nil)
	site.Config.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)
	site.TLS = &tls.Config{GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
		return nil, errors.New("none yet")
	}}
	site.StartTLS()
	t.Cleanup(site.Close)
	return func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, site.Listener.Addr().String())
	}
}
