package ratelimit

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestWhoTheClientIs(t *testing.T) {
	l := New(Options{TrustedProxies: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}})
	for _, c := range [][3]string{
		{"192.0.2.1:9", "198.51.100.1", "192.0.2.1/32"},
		{"10.0.0.1:9", "6.6.6.6, 198.51.100.1:443 ,10.0.0.2", "198.51.100.1/32"},
		{"10.0.0.1:9", "6.6.6.6, nonsense", "10.0.0.1/32"},
		{"[::ffff:10.0.0.1]:9", "[2001:db8::1:2]", "2001:db8::/64"},
		{"[2001:db8:0:1:a:b:c:d]:9", "", "2001:db8:0:1::/64"},
	} {
		request := &http.Request{RemoteAddr: c[0], Header: http.Header{"X-Forwarded-For": {c[1]}}}
		Equal(t, c[0]+" for "+c[1], l.network(request).String(), c[2])
	}
}

func TestTheAllowanceRefillsAndMemoryIsBounded(t *testing.T) {
	clock := NewClock()
	l := New(Options{PerAddress: 2, Now: clock.Now, Partner: func(*http.Request) string { return "" }})
	handler := l.Limit(func(http.ResponseWriter, *http.Request) error { return nil })
	ask := func(addr string) error { return handler(httptest.NewRecorder(), &http.Request{RemoteAddr: addr}) }
	OK(t, ask("192.0.2.1"))
	OK(t, ask("192.0.2.1"))
	Equal(t, "Retry-After", httpapi.Public(ask("192.0.2.1")).RetryAfter, 30*time.Second)
	clock.Advance(30 * time.Second)
	OK(t, ask("192.0.2.1"))
	for i := range maxClients + 100 {
		OK(t, ask(fmt.Sprintf("2001:db8:%x:%x::", i>>16, i&0xffff)))
	}
	Equal(t, "clients remembered", l.buckets.Len(), maxClients)
}
