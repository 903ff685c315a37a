package e2e

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// gateway serves a registry under a private CA. With a key, it wants that in x-api-key.
func gateway(t *testing.T, behind *install, key string) *Site {
	proxy := httputil.NewSingleHostReverseProxy(Must(url.Parse(behind.url()))(t))
	return StartSite(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("X-Api-Key") != key || r.Header.Get("Authorization") != "" {
			w.WriteHeader(http.StatusForbidden)
			return
		}
		proxy.ServeHTTP(w, r)
	}), "xn--bcher-kva.test")
}

// tunnel is a proxy that alone knows the name host, which leads to addr.
func tunnel(t *testing.T, host, addr string) string {
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Host != host+":443" {
			w.WriteHeader(http.StatusForbidden)
			return
		}
		server := Must(net.Dial("tcp", addr))(t)
		defer server.Close()
		client, _, _ := http.NewResponseController(w).Hijack()
		fmt.Fprint(client, "HTTP/1.1 200 OK\r\n\r\n")
		go func() {
			defer client.Close()
			_, _ = io.Copy(client, server)
		}()
		_, _ = io.Copy(server, client)
	}))
	t.Cleanup(proxy.Close)
	return proxy.URL
}

func (i *install) trustForDiscovery(site *Site, more string) {
	path := WriteFile(i.t, i.dir, "ca.pem", site.PEM)
	settings := string(Must(os.ReadFile(i.path("mir-keyd.toml")))(i.t))
	section := fmt.Sprintf("[discovery]\nca_file = %q\n%s", filepath.Base(path), more)
	WriteFile(i.t, i.dir, "mir-keyd.toml", strings.Replace(settings, "[discovery]", section, 1))
}

func TestForwardingAndMirroringThroughAGateway(t *testing.T) {
	t.Parallel()
	a := start(t, settings{})
	a.signMany(2)
	b := start(t, openRegistry(a.dns))
	site := gateway(t, b, "the-key")
	reach := func(i *install, section, path, more string) {
		WriteFile(t, i.dir, "ca.pem", site.PEM)
		WriteFile(t, i.dir, "token", "the-key\n")
		i.tail = fmt.Sprintf("[[%s]]\nurl = 'https://%s%s'\ndomains = ['shop.test']\ntoken_file = 'token'\n%s",
			section, site.Addr, path, more)
		i.writeConfig()
	}
	const both = "ca_file = 'ca.pem'\ntoken_header = 'x-api-key'"

	reach(a, "forward", "/v1", "")
	Contains(t, a.exits(1, "", "forward", "retry"), "forward.ca_file")
	reach(a, "forward", "/v1", "ca_file = 'ca.pem'")
	Contains(t, a.exits(1, "", "forward", "retry"), "forward.token_header")
	reach(a, "forward", "/v1", both)
	WriteFile(t, a.dir, "token", `"the-key"`)
	Contains(t, a.exits(1, "", "forward", "retry"), "quotes")
	reach(a, "forward", "/v1", both)
	a.ok("forward", "retry", "--registry", "https://"+site.Addr)
	Equal(t, "claims forwarded", b.size(), 2)

	c := newInstall(t, openRegistry(a.dns))
	reach(c, "mirror", "/v1/claims", both)
	c.serve()
	Eventually(t, "the mirror has both", func() bool { return c.size() == 2 })
}

func TestATokenFollowsNoRedirect(t *testing.T) {
	t.Parallel()
	var reached atomic.Bool
	other := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { reached.Store(true) }))
	defer other.Close()
	moved := httptest.NewServer(http.RedirectHandler(other.URL, http.StatusTemporaryRedirect))
	defer moved.Close()
	a := start(t, settings{})
	a.signMany(1)
	WriteFile(t, a.dir, "token", "the-key")
	a.tail = forwardTo(moved.URL) + "token_file = 'token'\ntoken_header = 'x-api-key'"
	a.writeConfig()
	Contains(t, a.exits(1, "", "forward", "retry"), "redirects to "+other.URL)
	Equal(t, "the other server was reached", reached.Load(), false)
}

func TestLookupAndRestoreUnderAPrivateCA(t *testing.T) {
	t.Parallel()
	a := start(t, settings{})
	b := start(t, openRegistry(a.dns))
	b.post("/v1/claims", string(a.signMany(1)[0].Claim)).want(201)
	site := gateway(t, b, "")
	a.trustForDiscovery(site, "")
	WriteFile(t, a.dir, "mir.json", a.get("/.well-known/mir.json").body)

	proxy := tunnel(t, "xn--bcher-kva.test", site.Addr)
	lookUp := func(registry string) result {
		command := a.command("lookup", "--domain", "shop.test", "--keys", "mir.json", "--registry", registry)
		command.Args = append(command.Args, "--json")
		command.Env = append(command.Env, "HTTPS_PROXY="+proxy)
		return run(command, "")
	}
	for _, spelling := range []string{"Bücher.test./v1/", "https://xn--bcher-kva.test:443/v1/claims"} {
		found := lookUp(spelling)
		Equal(t, found.stderr, found.code, 0)
	}
	logs := func() []string { return Must(filepath.Glob(a.path("state", "mir-keyd", "log-*")))(t) }
	Equal(t, "logs remembered", len(logs()), 1)

	// The first release remembered a log under the URL as it was written.
	remembered := string(Must(os.ReadFile(logs()[0]))(t))
	OK(t, os.WriteFile(logs()[0], []byte(strings.Replace(remembered, "xn--bcher-kva", "b%C3%BCcher", 1)), 0o600))
	Contains(t, lookUp("bücher.test").stdout, `"registry":"https://b%C3%BCcher.test"`)
	Contains(t, lookUp("unknown.test").stdout, "the proxy", "NO_PROXY")

	a.backUp()
	a.loseTheDisk()
	Contains(t, a.ok(restoreWith("--registry", "https://"+site.Addr+"/v1")...), "from https://"+site.Addr)
}

func TestVerifyLeavesOurOwnNameToTheProxy(t *testing.T) {
	t.Parallel()
	issuer := NewIssuer("shop.test", "")
	document := func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(Document(issuer)) }
	site := StartSite(t, http.HandlerFunc(document), "shop.test")
	proxy := fmt.Sprintf("proxy = %q", tunnel(t, "shop.test", site.Addr))
	resolver := StartResolver(t).Addr
	for domain, code := range map[string]int{"shop.test": 0, "other.test": 1} {
		i := newInstall(t, settings{domain: domain, resolver: resolver})
		i.trustForDiscovery(site, proxy)
		i.exits(code, signedBy(t, issuer, "{}"), "verify")
	}
}

func TestATokensScopeTakesAnInternationalName(t *testing.T) {
	t.Parallel()
	i := newInstall(t, settings{domain: "bücher.test"})
	created := i.ok("token", "create", "app", "--json", "--domain", "BÜCHER.test.", "--type", "Bücher.test.:sale.*")
	Contains(t, created, `"xn--bcher-kva.test"`, `"xn--bcher-kva.test:sale.*"`)
}
