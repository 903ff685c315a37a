package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

var httpClient = &http.Client{Timeout: 2 * time.Minute, Transport: &http.Transport{MaxIdleConnsPerHost: 64}}

type response struct {
	t      *testing.T
	status int // 0 if there was no answer
	header http.Header
	body   string
}

// send makes a request, and holds the answer against openapi.json. headers are pairs
// of name and value.
func send(t *testing.T, method, url, body string, headers ...string) response {
	request := newRequest(t, method, url, body, headers...)
	r := exchange(t, request)
	if r.status != 0 {
		conform(t, request, r)
	}
	return r
}

func newRequest(t *testing.T, method, url, body string, headers ...string) *http.Request {
	request := Must(http.NewRequest(method, url, strings.NewReader(body)))(t)
	for h := 0; h < len(headers); h += 2 {
		request.Header.Set(headers[h], headers[h+1])
	}
	request.Host = request.Header.Get("Host")
	return request
}

func exchange(t *testing.T, request *http.Request) response {
	answer, err := httpClient.Do(request)
	if err != nil {
		return response{t: t, body: err.Error()}
	}
	defer answer.Body.Close()
	text, err := io.ReadAll(answer.Body)
	if err != nil {
		return response{t: t, body: err.Error()}
	}
	return response{t, answer.StatusCode, answer.Header, string(text)}
}

// want fails the test unless the response has the status and holds every part.
func (r response) want(status int, parts ...string) response {
	r.t.Helper()
	if r.status != status {
		r.t.Fatalf("got status %d, want %d: %.1000s", r.status, status, r.body)
	}
	Contains(r.t, r.body, parts...)
	return r
}

func (i *install) callLocal(method, path, body string, headers ...string) response {
	return send(i.t, method, "http://"+i.local+path, body, append([]string{"Authorization", "Bearer " + i.token}, headers...)...)
}

func (i *install) url() string { return "http://" + i.public }

func (i *install) get(path string, headers ...string) response {
	return send(i.t, "GET", i.url()+path, "", headers...)
}

func (i *install) post(path, body string) response { return send(i.t, "POST", i.url()+path, body) }

const event = `{"type":"transaction.completed","userId":"u-1001"}`

// eventWith returns event with further members.
func eventWith(members string) string { return event[:len(event)-1] + "," + members + "}" }

func (i *install) sign(body string, headers ...string) response {
	return i.callLocal("POST", "/v1/sign", body, headers...)
}

type record struct {
	ClaimID, IngestedAt, SigHash, Domain string
	Claim                                json.RawMessage
}

func (r response) record() record { return decode[record](r.t, r.body) }

func (r record) parsed(t *testing.T) *claim.Claim { return Must(claim.Parse(r.Claim))(t) }

type batch struct {
	Results []struct {
		Status int
		Record record
	}
}

func (r response) batch() batch { return decode[batch](r.t, r.want(200).body) }

func (b batch) statuses() string {
	var statuses []int
	for _, result := range b.Results {
		statuses = append(statuses, result.Status)
	}
	return fmt.Sprint(statuses)
}

// listOf returns {name: [items...]}.
func listOf(name string, items ...string) string {
	return `{"` + name + `":[` + strings.Join(items, ",") + "]}"
}

type page struct {
	Data       []record
	Pagination struct {
		Cursor  string
		HasMore bool
		Total   int
	}
}

// stored returns a domain's records in order of arrival.
func (i *install) stored(domain string) (records []record) {
	for cursor := ""; ; {
		url := "http://" + i.local + "/v1/claims?order=ingested:asc&limit=200&domain=" + domain + "&cursor=" + cursor
		p := decode[page](i.t, exchange(i.t, newRequest(i.t, "GET", url, "")).want(200).body)
		if records, cursor = append(records, p.Data...), p.Pagination.Cursor; !p.Pagination.HasMore {
			return records
		}
	}
}

func claimLines(records []record) string {
	var lines strings.Builder
	for _, r := range records {
		lines.Write(append(r.Claim, '\n'))
	}
	return lines.String()
}

// load signs from several connections until it is stopped.
type load struct {
	t       *testing.T
	stopped atomic.Bool
	workers sync.WaitGroup

	mu           sync.Mutex
	acknowledged []record
	failures     []response
}

const maxLoadRequests = 200_000 // for each connection

func startLoad(t *testing.T, targets ...*install) *load {
	l := &load{t: t}
	for w := range 8 {
		url, token := "http://"+targets[w%len(targets)].local+"/v1/sign", targets[w%len(targets)].token
		l.workers.Go(func() {
			for n := 0; n < maxLoadRequests && !l.stopped.Load(); n++ {
				l.note(exchange(t, newRequest(t, "POST", url, event, "Authorization", "Bearer "+token)))
				time.Sleep(5 * time.Millisecond) // leave the two cores to the processes under test
			}
		})
	}
	t.Cleanup(l.stop)
	return l
}

func (l *load) note(r response) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if r.status == http.StatusCreated {
		l.acknowledged = append(l.acknowledged, r.record())
	} else {
		l.failures = append(l.failures, r)
	}
}

func (l *load) count() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.acknowledged)
}

// more waits for n further claims.
func (l *load) more(n int) {
	l.t.Helper()
	goal := l.count() + n
	Eventually(l.t, "more claims are signed", func() bool { return l.count() >= goal })
}

func (l *load) stop() {
	l.stopped.Store(true)
	l.workers.Wait()
}

// allIn stops the load, and checks that i holds each acknowledged claim unchanged.
func (l *load) allIn(i *install) {
	l.t.Helper()
	l.stop()
	held := map[string]string{}
	for _, r := range i.stored(l.acknowledged[0].Domain) {
		held[r.ClaimID] = r.IngestedAt + string(r.Claim)
	}
	for _, r := range l.acknowledged {
		Equal(l.t, "acknowledged claim "+r.ClaimID, held[r.ClaimID], r.IngestedAt+string(r.Claim))
		delete(held, r.ClaimID) // so that one claim cannot answer for two requests
	}
}

// size returns how many claims the ledger has.
func (i *install) size() int {
	return decode[struct{ Claims int }](i.t, i.callLocal("GET", "/v1/status", "").want(200).body).Claims
}

// signMany signs n equal events in batches.
func (i *install) signMany(n int) (records []record) {
	for len(records) < n {
		body := listOf("requests", slices.Repeat([]string{event}, min(n-len(records), 1000))...)
		for _, result := range exchange(i.t, newRequest(i.t, "POST", "http://"+i.local+"/v1/sign/batch", body, "Authorization", "Bearer "+i.token)).batch().Results {
			Equal(i.t, "status", result.Status, 201)
			records = append(records, result.Record)
		}
	}
	return records
}

// reload rewrites the settings and has the daemon read them.
func (i *install) reload() {
	before := strings.Count(i.process.Output(), "msg=reloaded")
	i.writeConfig()
	OK(i.t, i.process.Process.Signal(syscall.SIGHUP))
	i.process.Await(i.t, "it has reloaded", func() bool { return strings.Count(i.process.Output(), "msg=reloaded") > before })
}
