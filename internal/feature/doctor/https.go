package doctor

import (
	"bytes"
	"errors"
	"mime"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/protocol/keyfetch"
	"github.com/mir-keyd/mir-keyd/internal/protocol/sight"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

// checkSite returns the documents that the site's addresses serve.
func (e Examination) checkSite(r *Report, site sight.Site) (documents []served) {
	for _, page := range site.Pages {
		if page.Err != nil {
			e.explainFailure(r, page)
			continue
		}
		checkPage(r, page)
		documents = append(documents, served{where: page.Where, keys: page.Response.Document.Keys})
	}
	if len(documents) == 0 && !e.expectsHTTPS() {
		return nil
	}

	all := union(documents)
	for _, document := range documents {
		for _, key := range all {
			if isLive(key) && !document.has(key.Public) {
				r.add(Problem, "address", "have every address serve the same file, or remove the stale one's record",
					"%s lacks key %.8s, which another address has", document.where, key.Public.Fingerprint())
			}
		}
	}
	if e.URL == "" && len(site.Addresses) > 0 && !slices.ContainsFunc(site.Addresses, e.Fetcher.IsAllowed) {
		r.add(Warning, "address", "give it a public one, or have each verifier list it in discovery.allow_networks",
			"%s has only private addresses, to which others' verifiers do not connect", e.Domain)
	}
	r.addNotes(site.Notes)
	return documents
}

func checkPage(r *Report, page sight.Page) {
	response := page.Response
	keys := response.Document.Keys
	r.add(OK, "https", "", "%s is a key document with %d usable keys, cached for %s",
		page.Where, len(keys), typed.FormatDuration(response.Reach()))
	if shared, _ := response.SharedLifetime(); shared > keyfetch.MaxSharedLifetime {
		r.add(Warning, "cache", "shorten its cache headers, the stale-… ones too, or purge the CDN after each change",
			"a CDN may serve an old copy for longer than the %s that a rotation waits at most",
			typed.FormatDuration(keyfetch.MaxSharedLifetime))
	}
	checkCertificate(r, response)
	if len(response.Redirects) > 0 {
		r.add(Warning, "redirect", "serve the file at the domain itself",
			"it redirects to %s, which not every verifier follows", strings.Join(response.Redirects, ", "))
	}
	if kind, _, _ := mime.ParseMediaType(response.Header.Get("Content-Type")); kind != "application/json" {
		r.add(Problem, "content-type", "serve it as application/json",
			"its content type is %q, which strict verifiers refuse", kind)
	}
	if response.Header.Get("Access-Control-Allow-Origin") != "*" {
		r.add(Warning, "cors", `add the header "Access-Control-Allow-Origin: *"`, "verifiers in a browser cannot read it")
	}
	for _, reason := range response.Document.Skipped {
		r.add(Problem, "entry", "correct or remove that entry", "verifiers skip %s", reason)
	}
	for _, flaw := range response.Document.Warnings {
		r.add(Warning, "entry", "correct that entry, which strict verifiers may skip", "%s", flaw)
	}
	if !slices.ContainsFunc(keys, isLive) {
		r.add(Problem, "keys", "add the key that signs, or remove the file",
			"it has no unexpired key, and verifiers take it as final")
	}
}

func checkCertificate(r *Report, response keyfetch.Response) {
	if response.TLS == nil {
		return
	}
	leaf := response.TLS.PeerCertificates[0]
	// A six-day certificate is never more than a week from its end.
	notice := min(7*24*time.Hour, leaf.NotAfter.Sub(leaf.NotBefore)/4)
	if time.Until(leaf.NotAfter) < notice {
		r.add(Warning, "tls", "renew it", "the certificate ends on %s", leaf.NotAfter.Format(time.DateOnly))
	} else {
		r.add(OK, "tls", "", "the certificate is valid until %s", leaf.NotAfter.Format(time.DateOnly))
	}
}

func (e Examination) explainFailure(r *Report, page sight.Page) {
	response, err := page.Response, page.Err
	fail := func(check, fix string) { r.add(Problem, check, fix, "%s: %v", page.Where, err) }
	switch {
	case errors.Is(err, sight.ErrBogus):
		fail("dnssec", bogusFix)
	case errors.Is(err, keyfetch.ErrProxy):
		fail("https", "check that setting, and that the proxy lets this host reach the site")
	case keyfetch.IsUntrusted(err), keyfetch.LacksCertificate(err), errors.Is(err, http.ErrSchemeMismatch):
		fail("tls", "serve a current certificate for "+e.Domain+" with its whole chain, from a public CA")
	case errors.Is(err, keyfetch.ErrRedirect):
		r.add(Problem, "redirect", "exempt /.well-known/mir.json from the redirect",
			"%s redirects to %s: %v", page.Where, strings.Join(response.Redirects, ", "), err)
	case response.Status == http.StatusOK && bytes.HasPrefix(bytes.TrimSpace(response.Body), []byte("<")):
		r.add(Problem, "html", "route /.well-known/mir.json ahead of the site's catch-all page",
			"%s answers with an HTML page", page.Where)
	case response.Status == http.StatusOK:
		fail("document", `serve JSON of the form {"keys": [...]}`)
	case errors.Is(err, keyfetch.ErrForbidden):
		r.add(Problem, "https", keyfetch.ForbiddenFix, "%s answers with status %d", page.Where, response.Status)
	case response.Status != 0:
		r.add(Problem, "https", "serve mir.json at this path, to anyone and without a login or a check for bots",
			"%s answers with status %d", page.Where, response.Status)
	case page.PassedOver:
		fail("https", "bring that server back, or remove its address record")
	default:
		fail("https", "check the domain's address records, that port 443 is open, and that this host may go there")
	}
}
