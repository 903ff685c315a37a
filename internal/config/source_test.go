package config_test

import (
	"net/http"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/config"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// No address here is dialled: Site.Dial connects to the test's own server instead.
func TestOnlyOurOwnDomainsMayBePrivate(t *testing.T) {
	site := StartSite(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Host == "other.example" {
			http.Redirect(w, r, "https://www.other.example"+r.URL.Path, http.StatusFound)
			return
		}
		_, _ = w.Write(Document(NewIssuer(r.Host, "")))
	}), "shop.example", "sub.shop.example", "other.example", "www.other.example")
	resolver := StartResolver(t,
		"shop.example. A 127.0.0.1", "sub.shop.example. A 127.0.0.1",
		"other.example. A 127.0.0.2", "www.other.example. A 127.0.0.1")
	c := Must(config.Parse([]byte(minimal+"[[domain]]\nname = 'www.other.example'\n"+
		"[discovery]\nallow_networks = ['127.0.0.2']\nresolvers = ['"+resolver.Addr+"']"), "a.toml"))(t)
	discovery := Must(c.Discovery.Source())(t)
	discovery.RootCAs = site.Pool
	discovery.Dial = site.Dial
	source := c.KeySource(discovery)

	Equal(t, "our channel", Must(source.Lookup(t.Context(), "shop.example"))(t).Channel, verifier.HTTPS)
	for _, domain := range []string{"sub.shop.example", "other.example"} {
		_, err := source.Lookup(t.Context(), domain)
		Fails(t, err, "non-public")
	}
}
