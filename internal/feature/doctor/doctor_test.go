package doctor_test

import (
	"cmp"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/feature/doctor"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/verifier"
)

const domain = "shop.example"

var one, two = NewIssuer(domain, "1"), NewIssuer(domain, "2")

func serving(contentType, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", contentType)
		w.Header().Set("Access-Control-Allow-Origin", "*")
		_, _ = w.Write([]byte(body))
	}
}

func TestEachFaultIsFoundAndHasAFix(t *testing.T) {
	document, inDNS := string(Document(one)), []string{one.Key.Public.TXT()}
	good := serving("application/json; charset=utf-8", document)
	for name, c := range map[string]struct {
		site        http.Handler
		certificate string
		txt         []string
		// secondServer is "lagging" or "down".
		secondServer string
		want         string
	}{
		"healthy":           {site: good, txt: inDNS},
		"HTTPS alone":       {site: good},
		"DNS alone":         {site: http.NotFoundHandler(), txt: inDNS},
		"nothing":           {site: http.NotFoundHandler(), want: "https keys"},
		"wrong certificate": {site: good, certificate: "other.example", txt: inDNS, want: "tls"},
		"redirect away":     {site: http.RedirectHandler("https://cdn.example/", http.StatusFound), txt: inDNS, want: "redirect"},
		"content type":      {site: serving("text/plain", document), txt: inDNS, want: "content-type"},
		"HTML":              {site: serving("text/html", "<!doctype html>"), want: "html keys"},
		"bad fingerprint":   {site: serving("application/json", strings.Replace(string(Document(one, two)), two.Key.Public.Fingerprint(), Subject, 1)), want: "entry"},
		"channels disagree": {site: good, txt: []string{two.Key.Public.TXT()}, want: "agreement agreement"},
		"malformed value":   {site: good, txt: append(inDNS, "mir-key=abc"), want: "txt"},
		"lagging server":    {site: good, txt: inDNS, secondServer: "lagging", want: "name-server"},
		"dead server":       {site: good, txt: inDNS, secondServer: "down", want: "name-server"},
	} {
		t.Run(name, func(t *testing.T) {
			records := []string{domain + ". SOA ns. a. 1 1 1 1 1", domain + ". NS ns." + domain, "ns." + domain + ". A 127.0.0.1", domain + ". A 93.184.216.34"}
			for _, value := range c.txt {
				records = append(records, "_mir-key."+domain+". TXT "+value)
			}
			site, server := StartSite(t, c.site, cmp.Or(c.certificate, domain)), StartResolver(t, records...)
			e := doctor.New(domain, &verifier.Discovery{Resolvers: []string{server.Addr}, RootCAs: site.Pool, Dial: site.Dial}, nil)
			_, e.Locator.Port, _ = net.SplitHostPort(server.Addr)
			if second, found := map[string]string{"lagging": StartResolver(t).Addr, "down": FreeAddr(t)}[c.secondServer]; found {
				e.Locator.Check = []string{server.Addr, second}
			}
			report := e.Run(t.Context())
			var problems []string
			for _, finding := range report.Findings {
				Equal(t, "has a fix: "+finding.Message, finding.Fix != "", finding.Level != doctor.OK)
				if finding.Level == doctor.Problem {
					problems = append(problems, finding.Check)
				}
			}
			Equal(t, "problems", strings.Join(problems, " "), c.want)
			Equal(t, "ok", report.OK, c.want == "")
		})
	}
}
