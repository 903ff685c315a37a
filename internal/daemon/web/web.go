// Package web is the registry's page for people. It is rendered on the server and
// has no script, so its content security policy can forbid every one.
package web

import (
	"bytes"
	"context"
	_ "embed"
	"html/template"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
	"github.com/mir-keyd/mir-keyd/registry"
)

var (
	//go:embed page.html
	pageTemplate string
	//go:embed style.css
	style []byte

	layout = template.Must(template.New("").Funcs(template.FuncMap{
		"when":  func(t time.Time) string { return t.UTC().Format("2006-01-02 15:04:05 UTC") },
		"plain": terminal.Line,
		"short": func(hash string) string { return hash[:8] },
	}).Parse(pageTemplate))
)

// Stylesheet is the page's only other file.
var Stylesheet = httpapi.NewCacheable("text/css; charset=utf-8", style, 0)

const policy = "default-src 'none'; style-src 'self'; img-src data:; " +
	"form-action 'self'; base-uri 'none'; frame-ancestors 'none'"

// Page serves the page.
type Page struct {
	registry *registry.Service
	name     string
}

// New returns the page of a registry, which may have no name.
func New(service *registry.Service, name string) *Page { return &Page{registry: service, name: name} }

// Routes returns the page's routes.
func (p *Page) Routes() []httpapi.Route {
	return []httpapi.Route{{Pattern: "GET /{$}", Handler: p.search}, {Pattern: "POST /{$}", Handler: p.check}}
}

// view is all that one rendering shows. Parts that are nil are left out.
type view struct {
	Name, Title   string
	Query, Pasted string
	Problem       string

	Verdict *verdictView
	Claim   *claimView
	Domain  *domainView
	Owners  []registry.SeenKey
	Listing *listingView
}

func (p *Page) render(w http.ResponseWriter, r *http.Request, v view, err error) error {
	status := http.StatusOK
	if err != nil {
		shown := httpapi.Report(w, err)
		status = shown.Status
		v = view{Title: "Nothing to show", Query: v.Query, Pasted: v.Pasted, Problem: sentence(shown.Message)}
	}
	v.Name = p.name
	var page bytes.Buffer
	if err := layout.Execute(&page, v); err != nil {
		return err
	}

	w.Header().Set("Content-Security-Policy", policy)
	w.Header().Set("Referrer-Policy", "no-referrer") // addresses hold subjects
	const html = "text/html; charset=utf-8"
	if status == http.StatusOK && r.Method != http.MethodPost {
		return httpapi.NewCacheable(html, page.Bytes(), 0).Serve(w, r)
	}
	httpapi.SendAs(w, status, html, page.Bytes())
	return nil
}

func (p *Page) search(w http.ResponseWriter, r *http.Request) error {
	v := view{Query: strings.TrimSpace(r.URL.Query().Get("q"))}
	if v.Query == "" {
		return p.render(w, r, v, nil)
	}
	if strings.HasPrefix(strings.ToLower(v.Query), "claim_") { // may wait for a slow domain
		err := p.showClaim(r.Context(), &v)
		return p.render(w, r, v, err)
	}
	return p.registry.Ledger.Reading(func(w http.ResponseWriter, r *http.Request) error {
		err := p.showListing(r.Context(), &v, r.URL.Query().Get("cursor"))
		return p.render(w, r, v, err)
	})(w, r)
}

func (p *Page) showListing(ctx context.Context, v *view, cursor string) error {
	params := url.Values{"limit": {"25"}}
	if cursor != "" {
		params.Set("cursor", cursor)
	}
	name := v.Query
	if pasted, err := url.Parse(name); err == nil && pasted.Host != "" {
		name = pasted.Hostname()
	}
	if hash, err := typed.Hash(name); err == nil { // a subject and a fingerprint look alike
		v.Title = "Subject " + hash[:8] + "…"
		params.Set("subject", hash)
		v.Owners, err = p.registry.KeyOwners(ctx, hash)
		if err != nil {
			return err
		}
		if len(v.Owners) > 0 {
			v.Title = "Key " + hash[:8] + "…"
		}
	} else if domain, err := typed.Domain(name); err == nil {
		v.Title = domain
		params.Set("domain", domain)
		if history, err := p.registry.History(ctx, domain); err == nil {
			v.Domain = newDomainView(history, time.Now())
		} else if httpapi.Public(err).Status != http.StatusNotFound {
			return err
		}
	} else {
		return httpapi.Invalid("q",
			"that is not a subject (64 hex digits), a domain (example.com) or a claim ID (claim_…)")
	}

	query, err := registry.ParseQuery(params)
	if err != nil {
		return err
	}
	page, err := p.registry.Ledger.Find(ctx, query)
	if err == nil && (len(page.Records) > 0 || len(v.Owners) == 0) {
		v.Listing, err = p.newListingView(ctx, page)
	}
	return err
}

// maxForm lets a claim of the largest size through, however it is percent-encoded.
const maxForm = 4 * claim.MaxSize

func (p *Page) check(w http.ResponseWriter, r *http.Request) error {
	body, err := httpapi.Form(r, maxForm)
	if bytes.HasPrefix(bytes.TrimSpace(body), []byte("{")) { // a 200 would pass for a signed or stored claim
		return httpapi.Invalid("", "this is the page for people, and the URL lacks a route; "+
			"send JSON to one such as /v1/sign, /v1/claims or /v1/verify")
	}
	form, _ := url.ParseQuery(string(body)) // what does not parse is an empty claim
	v := view{Title: "Verdict", Pasted: strings.TrimSpace(strings.TrimPrefix(form.Get("claim"), "\uFEFF"))}
	if err == nil {
		v.Verdict = newVerdictView(p.registry.Verify(r.Context(), []byte(v.Pasted)))
	}
	return p.render(w, r, v, err)
}

// sentence makes one of an API message.
func sentence(message string) string {
	first, _, _ := strings.Cut(message, " ")
	if first != "" && !strings.ContainsAny(first, ".\"") && strings.ToLower(first) == first {
		message = strings.ToUpper(message[:1]) + message[1:]
	}
	return message + "."
}
