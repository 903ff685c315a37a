package e2e

import (
	"crypto/tls"
	"errors"
	"flag"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/system/pause"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

var slowReaders = flag.Int("readers", 0, "how many slow readers to measure memory with")

// slowClient has a connection of its own, with buffers so small that an unread answer stays in the daemon.
func slowClient(ca *CA, http2 bool) *http.Client {
	dialer := net.Dialer{Control: func(_, _ string, conn syscall.RawConn) error {
		return conn.Control(func(fd uintptr) {
			_ = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_RCVBUF, 8192)
			_ = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_MAXSEG, 1400)
		})
	}}
	return &http.Client{Transport: &http.Transport{
		DialContext:       dialer.DialContext,
		TLSClientConfig:   &tls.Config{RootCAs: ca.Pool},
		ForceAttemptHTTP2: http2,
		HTTP2:             &http.HTTP2Config{MaxReceiveBufferPerStream: 1024},
	}}
}

// startWithTLS starts a daemon with a large mir.json, whose public listener has a certificate from ca.
func startWithTLS(t *testing.T, ca *CA) *install {
	i := newInstall(t, settings{})
	i.publication = fmt.Sprintf("check_url = 'https://%s'", i.public)
	i.writeConfig()
	cert, key := ca.Issue(t, "shop.test")
	files := fmt.Sprintf("tls = 'files'\ncert_file = %q\nkey_file = %q",
		WriteFile(t, i.dir, "cert.pem", cert), WriteFile(t, i.dir, "key.pem", key))
	trust := fmt.Sprintf("[discovery]\nca_file = %q", WriteFile(t, i.dir, "ca.pem", ca.PEM))
	plain := string(Must(os.ReadFile(i.path("mir-keyd.toml")))(t))
	WriteFile(t, i.dir, "mir-keyd.toml", strings.NewReplacer(`tls = "off"`, files, "[discovery]", trust).Replace(plain))
	i.ok("keys", "import", WriteFile(t, i.dir, "old.json", Document(expiredIn(2021, 1500)...)))
	return i.serve()
}

func (i *install) peakMegabytes() int {
	status := Must(os.ReadFile(fmt.Sprintf("/proc/%d/status", i.process.Process.Pid)))(i.t)
	return Must(strconv.Atoi(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)[1])))(i.t) >> 10
}

func TestMemoryWithSlowReaders(t *testing.T) {
	if *slowReaders == 0 {
		t.Skip("a measurement of several minutes; run it with -readers 4000")
	}
	const listing = "/v1/claims?domain=shop.test&limit=200"
	large := `"metadata":{"note":"` + strings.Repeat("x", 4000) + `"}`
	retry := eventWith(large + `,"timestamp":"2026-01-01T00:00:00Z"`)
	for name, c := range map[string]struct {
		public, http2 bool
		path, body    string
	}{
		"listing":        {path: listing},
		"listing-tls":    {public: true, path: listing},
		"listing-http2":  {public: true, http2: true, path: listing},
		"signing":        {path: "/v1/sign/batch", body: listOf("requests", slices.Repeat([]string{retry}, 40)...)},
		"ingestion-tls":  {public: true, path: "/v1/claims/ingest", body: listOf("claims", "1"+strings.Repeat(",1", 999))},
		"page-http2":     {public: true, http2: true, path: "/", body: "claim=" + url.QueryEscape(strings.Repeat("<", 60000))},
		"document-tls":   {public: true, path: claim.DocumentPath},
		"document-http2": {public: true, http2: true, path: claim.DocumentPath},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ca := NewCA(t)
			i := startWithTLS(t, ca)
			i.callLocal("POST", "/v1/sign/batch", listOf("requests", slices.Repeat([]string{eventWith(large)}, 200)...))
			base := map[bool]string{false: "http://" + i.local, true: "https://" + i.public}[c.public]
			method := map[bool]string{false: "POST", true: "GET"}[c.body == ""]

			var done atomic.Bool
			var honest errgroup.Group
			var slowestListing, slowestSigning time.Duration
			honest.Go(func() error {
				for !done.Load() && pause.For(t.Context(), 200*time.Millisecond) {
					started := time.Now()
					signed := i.sign(event)
					slowestSigning = max(slowestSigning, time.Since(started))
					started = time.Now()
					listed := exchange(t, newRequest(t, "GET", "http://"+i.local+listing+"&order=timestamp:asc", ""))
					slowestListing = max(slowestListing, time.Since(started))
					if signed.status != 201 || listed.status != 200 {
						return fmt.Errorf("a fast client got %d and %d: %.200s", signed.status, listed.status, listed.body)
					}
				}
				return nil
			})

			var readers errgroup.Group
			readers.SetLimit(64)
			for range *slowReaders {
				readers.Go(func() error {
					request := newRequest(t, method, base+c.path, c.body, "Authorization", "Bearer "+i.token)
					answer, err := slowClient(ca, c.http2).Do(request)
					if err != nil {
						return nil // cut off before its headers arrived
					}
					t.Cleanup(func() { _ = answer.Body.Close() })
					if answer.StatusCode/100 == 4 || (answer.ProtoMajor == 2) != c.http2 {
						return errors.New("a slow reader got " + answer.Proto + " " + answer.Status)
					}
					return nil
				})
			}
			err := readers.Wait()
			done.Store(true)
			err = errors.Join(err, honest.Wait())
			t.Logf("peak %d MB; slowest signing %v, listing %v", i.peakMegabytes(), slowestSigning, slowestListing)
			OK(t, err)
			Equal(t, "under 250 MB", i.peakMegabytes() < 250, true)
		})
	}
}
