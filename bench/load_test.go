package bench

import (
	"bytes"
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// Every event has another user, so that the index by subject is written at random.
const eventFormat = `{"domain":"d0.test","type":"transaction.completed","userId":"u%d","metadata":{"currency":"EUR","total":1999}}`

const wrkReport = `
function done(s, latency)
  local e = s.errors
  io.write(string.format("RESULT %f %d %d\n", s.requests / s.duration * 1e6, latency:percentile(99), e.connect + e.read + e.write + e.status + e.timeout))
end
`

type rate struct {
	perSecond float64
	p99       time.Duration
}

// wrk runs a load. With a token it posts events, and otherwise it gets.
func wrk(b *testing.B, url string, connections int, token string) func() rate {
	if token == "" {
		return runWrk(b, url, connections, "")
	}
	return runWrk(b, url, connections, postEvents(token, "")+`
local head, tail = format:match("^(.*)1000000000000(.*)$")
function request() n = n + 1; return head .. n .. tail end
`)
}

// wrkWithKeys gives each event an idempotency key of its own.
func wrkWithKeys(b *testing.B, url string, connections int, token string) func() rate {
	return runWrk(b, url, connections, postEvents(token, `, ["Idempotency-Key"] = "k1000000000000"`)+`
local head, middle, tail = format:match("^(.*)1000000000000(.*)1000000000000(.*)$")
function request() n = n + 1; return head .. n .. middle .. n .. tail end
`)
}

// postEvents returns Lua that makes a request, and a number n of as many digits as the one to be replaced in it.
func postEvents(token, headers string) string {
	return fmt.Sprintf(`local n, format = %d, wrk.format("POST", "/v1/sign", {Authorization = "Bearer %s"%s}, '%s')`,
		1e12+rand.Int64N(8e12), token, headers, fmt.Sprintf(eventFormat, int64(1e12)))
}

func runWrk(b *testing.B, url string, connections int, script string) func() rate {
	script = wrkReport + script
	var output bytes.Buffer
	command := exec.Command(need.Program(b, "wrk"), "-t1", fmt.Sprint("-c", connections), fmt.Sprintf("-d%.0fs", duration.Seconds()),
		"--timeout", "30s", "-H", "Host: d0.test", "-s", WriteFile(b, b.TempDir(), "load.lua", script), url)
	command.Stdout = &output
	OK(b, command.Start())
	return func() (r rate) {
		OK(b, command.Wait())
		var micros, failures int64
		_, result, _ := strings.Cut(output.String(), "RESULT")
		Must(fmt.Sscan(result, &r.perSecond, &micros, &failures))(b)
		Equal(b, "failed requests", failures, 0)
		r.p99 = time.Duration(micros) * time.Microsecond
		return r
	}
}

func serve(b *testing.B, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	b.Cleanup(server.Close)
	return server.URL
}

// bareSigner is the baseline: it signs the body, and neither parses nor stores.
func bareSigner(b *testing.B) string {
	private := NewIssuer("", "").Private
	return serve(b, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		_, _ = w.Write(base64.RawURLEncoding.AppendEncode(nil, ed25519.Sign(private, body)))
	})
}

var httpClient = &http.Client{Timeout: time.Minute, Transport: &http.Transport{MaxIdleConnsPerHost: 16}}

// fetch makes a GET, or a POST if there is a body, and reads the answer into buffer.
func fetch(url, token string, body []byte, buffer *bytes.Buffer) error {
	request, _ := http.NewRequest(map[bool]string{true: http.MethodGet, false: http.MethodPost}[body == nil], url, bytes.NewReader(body))
	request.Header.Set("Authorization", "Bearer "+token)
	request.Host = domainName(0)
	answer, err := httpClient.Do(request)
	if err != nil {
		return err
	}
	defer answer.Body.Close()
	buffer.Reset()
	if _, err := buffer.ReadFrom(answer.Body); err != nil || answer.StatusCode/100 != 2 {
		return fmt.Errorf("%s: status %d, %w: %.200s", url, answer.StatusCode, err, buffer)
	}
	return nil
}

const batchSize = 250

// postBatches returns the claims stored a second, from four connections, until the
// time is up or next returns nil.
func postBatches(b *testing.B, url, token string, next func(n int) []byte) float64 {
	return postBatchesFor(b, *duration, []string{url}, token, next)
}

// postBatchesFor shares the connections among some URLs.
func postBatchesFor(b *testing.B, limit time.Duration, urls []string, token string, next func(n int) []byte) float64 {
	var taken, stored atomic.Int64
	var posting sync.WaitGroup
	started := time.Now()
	for connection := range 4 {
		url := urls[connection%len(urls)]
		posting.Go(func() {
			var answer bytes.Buffer
			for time.Since(started) < limit {
				body := next(int(taken.Add(1) - 1))
				if body == nil {
					return
				}
				if err := fetch(url, token, body, &answer); err != nil || bytes.Count(answer.Bytes(), []byte(`"status":201`)) != batchSize {
					b.Errorf("%v: %.300s", err, &answer)
					return
				}
				stored.Add(batchSize)
			}
		})
	}
	posting.Wait()
	return float64(stored.Load()) / time.Since(started).Seconds()
}

func (d *daemon) signSingly() rate { return wrk(d.b, "http://"+d.local, 64, d.token)() }

func eventBatch(int) []byte {
	body := []byte(`{"requests":[`)
	for range batchSize {
		body = fmt.Appendf(body, eventFormat+",", rand.Int64())
	}
	return append(body[:len(body)-1], "]}"...)
}

func (d *daemon) signBatches() float64 {
	return postBatches(d.b, "http://"+d.local+"/v1/sign/batch", d.token, eventBatch)
}

// signInBatches signs a number of claims, and returns how many a second.
func (d *daemon) signInBatches(claims int) float64 {
	urls := []string{"http://" + d.local + "/v1/sign/batch"}
	return postBatchesFor(d.b, time.Hour, urls, d.token, func(n int) []byte {
		if n >= claims/batchSize {
			return nil
		}
		return eventBatch(n)
	})
}
