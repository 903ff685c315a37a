//go:build linux

package internet

import (
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// startProxy tunnels to one site, by its name, and to nothing else.
func startProxy(t testing.TB, web *site) *httptest.Server {
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodConnect || r.Host != web.domain+":443" {
			http.Error(w, "not allowed", http.StatusForbidden)
			return
		}
		server, err := net.Dial("tcp", web.address+":443")
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadGateway)
			return
		}
		defer server.Close()
		client, _, err := http.NewResponseController(w).Hijack()
		if err != nil {
			return
		}
		defer client.Close()
		_, _ = io.WriteString(client, "HTTP/1.1 200 OK\r\n\r\n") // the program reports a broken tunnel
		go func() { _, _ = io.Copy(server, client) }()
		_, _ = io.Copy(client, server)
	}))
	t.Cleanup(proxy.Close)
	return proxy
}

func TestOnlyTheProxyResolvesNames(t *testing.T) {
	mainTest(t)
	for name, startInner := range map[string]func(*testing.T) *resolver{
		"no resolver":   func(*testing.T) *resolver { return &resolver{address: newAddress()} },
		"inner root":    innerRoot,
		"full resolver": func(*testing.T) *resolver { return world.local },
	} {
		t.Run(name, func(t *testing.T) {
			variantTest(t)
			_, web := registerSite(t, zoneSettings{})
			proxy := startProxy(t, web)
			i := newIssuer(t, settings{
				domain:    web.domain,
				webroot:   web.root,
				resolver:  startInner(t),
				discovery: "proxy = '" + proxy.URL + "'",
			}).startsAtOnce()
			i.rotate()
			lacks(t, i.isHealthy(), "no address", "delegation")

			proxy.Close()
			Contains(t, i.fails("sync"), "proxy")
			Contains(t, i.fails("doctor"), "proxy")
			i.stranger.accepts(i.sign())
		})
	}
}

// innerRoot denies every outside name.
func innerRoot(t *testing.T) *resolver {
	return &resolver{address: serveZone(t, zoneSettings{name: ".", nameServer: "inner-root."}).address}
}
