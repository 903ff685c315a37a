package doctor

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"mime"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/protocol/keyfetch"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

const certificateNotice = 7 * 24 * time.Hour

func (e Examination) checkHTTPS(ctx context.Context, r *Report) (keys []claim.Key, served bool) {
	response, err := e.fetcher.Get(ctx, e.domain, e.url)
	if err != nil {
		e.explainFailure(r, response, err)
		return nil, false
	}
	keys = response.Document.Keys
	r.add(OK, "https", "", "%s is a key document with %d usable keys, cached for %s", response.URL, len(keys), typed.FormatDuration(response.Lifetime()))
	if response.TLS != nil {
		if end := response.TLS.PeerCertificates[0].NotAfter; time.Until(end) < certificateNotice {
			r.add(Warning, "tls", "renew it", "the certificate ends on %s", end.Format(time.DateOnly))
		} else {
			r.add(OK, "tls", "", "the certificate is valid until %s", end.Format(time.DateOnly))
		}
	}
	if len(response.Redirects) > 0 {
		r.add(Warning, "redirect", "serve the file at the domain itself", "it redirects to %s, which not every verifier follows", strings.Join(response.Redirects, ", "))
	}
	if kind, _, _ := mime.ParseMediaType(response.Header.Get("Content-Type")); kind != "application/json" {
		r.add(Problem, "content-type", "serve it as application/json", "its content type is %q, which strict verifiers refuse", kind)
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
	if !slices.ContainsFunc(keys, func(k claim.Key) bool { return k.Expires.IsZero() || k.Expires.After(time.Now()) }) {
		r.add(Problem, "keys", "add the key that signs, or remove the file", "it has no unexpired key, and verifiers take it as final")
	}
	return keys, true
}

func (e Examination) explainFailure(r *Report, response keyfetch.Response, err error) {
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	switch {
	case untrusted || errors.Is(err, http.ErrSchemeMismatch):
		r.add(Problem, "tls", "serve a current certificate for "+e.domain+" with its whole chain, from a public CA", "%s: %v", response.URL, err)
	case errors.Is(err, keyfetch.ErrRedirect):
		r.add(Problem, "redirect", "exempt /.well-known/mir.json from the redirect", "%s redirects to %s: %v", response.URL, strings.Join(response.Redirects, ", "), err)
	case response.Status == http.StatusOK && bytes.HasPrefix(bytes.TrimSpace(response.Body), []byte("<")):
		r.add(Problem, "html", "route /.well-known/mir.json ahead of the site's catch-all page", "%s answers with an HTML page", response.URL)
	case response.Status == http.StatusOK:
		r.add(Problem, "document", `serve JSON of the form {"keys": [...]}`, "%s: %v", response.URL, err)
	case response.Status != 0:
		r.add(Problem, "https", "serve mir.json at this path, to anyone and without a login", "%s answers with status %d", response.URL, response.Status)
	default:
		r.add(Problem, "https", "check the domain's address records, and that port 443 is open", "%s: %v", response.URL, err)
	}
}
