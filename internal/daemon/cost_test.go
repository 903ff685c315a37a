package daemon

import (
	"bytes"
	"crypto/ed25519"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/config"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/internal/token"
)

// These benchmarks drive the real router without sockets. Profile them to see what a claim costs.

const (
	costSettings = `[local]
listen = "127.0.0.1:0"
[public]
listen = "%[1]s"
tls = "off"
[discovery]
resolvers = ["127.0.0.1:9"]
[[domain]]
name = "d0.test"
well_known = "serve"
check_url = "http://%[1]s/.well-known/mir.json"`

	costMetadata = `{"currency":"EUR","total":1999}`
	costBatch    = 250
)

type routed struct {
	handler       http.Handler
	authorization []string
	private       ed25519.PrivateKey
	users         atomic.Int64
}

func startRouted(b *testing.B) *routed {
	c := Must(config.Load(WriteFile(b, b.TempDir(), "a.toml", fmt.Sprintf(costSettings, FreeAddr(b)))))(b)
	d := Must(Start(b.Context(), c, slog.New(slog.DiscardHandler), Options{}))(b)
	b.Cleanup(func() { OK(b, d.Stop()) })
	g := d.current.Load()
	Eventually(b, "the key is published", func() bool {
		_, err := g.Keys.SigningKey(b.Context(), "d0.test")
		return err == nil
	})
	return &routed{
		handler:       g.local,
		authorization: []string{"Bearer " + Must(g.Tokens.Create(b.Context(), &token.Token{Name: "app"}))(b)},
		private:       Must(g.Keys.SigningKey(b.Context(), "d0.test"))(b).Private,
	}
}

func (r *routed) appendEvent(out []byte) []byte {
	out = append(out, `{"domain":"d0.test","type":"transaction.completed","userId":"u`...)
	out = strconv.AppendInt(out, 1e12+r.users.Add(1), 10)
	return append(out, `","metadata":`+costMetadata+`}`...)
}

// caller posts again and again, and allocates nothing itself.
type caller struct {
	request *http.Request
	body    bytes.Reader
	header  http.Header
	status  int
	stored  int
}

func (r *routed) caller(path string) *caller {
	c := &caller{request: httptest.NewRequest(http.MethodPost, path, nil), header: http.Header{}}
	c.request.Body = io.NopCloser(&c.body)
	c.request.Header["Authorization"] = r.authorization
	return c
}

func (c *caller) Header() http.Header    { return c.header }
func (c *caller) WriteHeader(status int) { c.status = status }

func (c *caller) Write(answer []byte) (int, error) {
	c.stored += bytes.Count(answer, []byte(`:201,`))
	return len(answer), nil
}

func (c *caller) post(handler http.Handler, body []byte) {
	clear(c.header)
	c.stored = 0
	c.body.Reset(body)
	c.request.ContentLength = int64(len(body))
	handler.ServeHTTP(c, c.request)
}

func BenchmarkSign(b *testing.B) {
	for _, keyed := range []bool{false, true} {
		b.Run(fmt.Sprint("keyed=", keyed), func(b *testing.B) {
			r := startRouted(b)
			b.ReportAllocs()
			b.SetParallelism(32)
			b.ResetTimer()
			b.RunParallel(func(pb *testing.PB) {
				c := r.caller("/v1/sign")
				var body []byte
				for pb.Next() {
					if keyed {
						c.request.Header.Set("Idempotency-Key", "order-"+strconv.FormatInt(r.users.Add(1), 10))
					}
					body = r.appendEvent(body[:0])
					c.post(r.handler, body)
					if c.status != http.StatusCreated {
						b.Errorf("status %d", c.status)
					}
				}
			})
		})
	}
}

func appendBatch(out []byte, name string, appendItem func([]byte) []byte) []byte {
	out = append(out, `{"`+name+`":[`...)
	for range costBatch {
		out = append(appendItem(out), ',')
	}
	return append(out[:len(out)-1], "]}"...)
}

func BenchmarkBatchOf250(b *testing.B) {
	r := startRouted(b)
	c := r.caller("/v1/sign/batch")
	var body []byte
	b.ReportAllocs()
	for b.Loop() {
		body = appendBatch(body[:0], "requests", r.appendEvent)
		c.post(r.handler, body)
		Equal(b, "claims stored", c.stored, costBatch)
	}
}

func BenchmarkIngestOf250(b *testing.B) {
	r := startRouted(b)
	c := r.caller("/v1/claims/ingest")
	issuer := Issuer{Domain: "d0.test", Private: r.private}
	appendClaim := func(out []byte) []byte {
		subject := claim.SubjectSHA256("d0.test", strconv.FormatInt(r.users.Add(1), 10))
		event := claim.Event{Subject: subject, Time: time.Now(), Metadata: []byte(costMetadata)}
		return append(out, issuer.Sign(b, event).JSON()...)
	}
	b.ReportAllocs()
	for b.Loop() {
		b.StopTimer()
		body := appendBatch(nil, "claims", appendClaim)
		b.StartTimer()
		c.post(r.handler, body)
		Equal(b, "claims stored", c.stored, costBatch)
	}
}
