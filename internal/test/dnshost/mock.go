package dnshost

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// record is one value at a mock host. Its name ends in a dot.
type record struct {
	id, name, rrtype, content string
	ttl                       int
}

// in reports whether a record belongs to the zone with this ID, which is the zone's name.
func (r record) in(zoneID string) bool { return strings.HasSuffix("."+r.name, "."+zoneID+".") }

// mock is what the two vendors' mocks share: records, their name server, and faults.
type mock struct {
	*Host
	t      testing.TB
	server *Resolver

	mu      sync.Mutex
	records []record
	lastID  int
}

func startMock(t testing.TB, routes func(*mock) http.Handler, refuse func(http.ResponseWriter)) *mock {
	m := &mock{t: t, server: StartResolver(t)}
	m.Host = &Host{Addr: m.server.Addr, Secret: "mock-secret"}
	m.Seed = func(name, rrtype, data string) {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.add(record{name: name, rrtype: rrtype, content: data, ttl: 300})
		m.publish()
	}
	m.publish()
	handler := routes(m)
	api := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		m.mu.Lock()
		defer m.mu.Unlock()
		isWrite := r.Method != http.MethodGet
		if m.Down.Load() || !isWrite && m.RefuseReads.Load() {
			refuse(w)
			return
		}
		if isWrite {
			m.Writes.Add(1)
			defer m.publish()
			if m.LoseReply.Swap(false) {
				handler.ServeHTTP(httptest.NewRecorder(), r)
				panic(http.ErrAbortHandler)
			}
		}
		handler.ServeHTTP(w, r)
	}))
	t.Cleanup(api.Close)
	m.Endpoint = api.URL
	return m
}

func (m *mock) add(r record) record {
	m.lastID++
	r.id = fmt.Sprint("r", m.lastID)
	m.records = append(m.records, r)
	return r
}

func (m *mock) publish() {
	var lines []string
	for _, zone := range mockZones {
		lines = append(lines, zoneRecords(zone)...)
	}
	for _, r := range m.records {
		if r.rrtype == "TXT" && !strings.HasPrefix(r.content, `"`) {
			r.content = `"` + r.content + `"`
		}
		lines = append(lines, fmt.Sprintf("%s %d %s %s", r.name, r.ttl, r.rrtype, r.content))
	}
	m.server.Set(m.t, lines...)
}
