// Package keyfetch downloads a mir.json under the rules that verifiers follow.
// Discovery, sighting and doctor share it, so that they cannot disagree.
package keyfetch

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	"github.com/mir-keyd/mir-keyd/internal/text/textfile"
)

const (
	timeout      = 6 * time.Second
	maxRedirects = 3

	// DefaultLifetime is how long verifiers keep a document that names no
	// lifetime, and the longest that they keep any.
	DefaultLifetime = time.Hour
)

// Fetcher downloads key documents. The zero value dials public addresses only.
type Fetcher struct {
	Resolver      dnsquery.Resolver
	RootCAs       *x509.CertPool
	AllowNetworks []netip.Prefix
	// AnyAddress lifts the guard, for names that the operator chose.
	AnyAddress bool
	Proxy      *url.URL
	Dial       func(ctx context.Context, network, address string) (net.Conn, error)
}

// Response is what a site answered.
type Response struct {
	// URL is what was asked for. It is set after a failure too.
	URL       string
	Status    int
	Header    http.Header
	Body      []byte
	Redirects []string
	TLS       *tls.ConnectionState
	Document  claim.Document
}

// ErrNoDocument marks a definite answer that the site publishes no document, as
// opposed to a failure to find out.
var ErrNoDocument = errors.New("no key document")

// URL returns where a domain publishes its document.
func URL(domain string) string { return "https://" + domain + claim.DocumentPath }

// Get fetches and parses a domain's document, from address if that is set. On
// failure the response holds whatever arrived.
func (f *Fetcher) Get(ctx context.Context, domain, address string) (Response, error) {
	address = cmp.Or(address, URL(domain))
	target, err := url.Parse(address)
	if err != nil {
		return Response{URL: address}, err
	}
	// A server that is named by its IP address must be told which site is meant.
	if host := target.Hostname(); host == "localhost" || net.ParseIP(host) != nil {
		got, err := f.get(ctx, address, domain)
		if _, wrongName := errors.AsType[x509.HostnameError](err); !wrongName {
			return got, err
		}
	}
	return f.get(ctx, address, "")
}

func (f *Fetcher) get(ctx context.Context, address, site string) (Response, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	got := Response{URL: address}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return got, err
	}
	request.Host = cmp.Or(site, request.Host)
	request.Header.Set("Accept", "application/json")
	request.Header.Set("User-Agent", "mir-keyd")
	response, err := f.client(site, &got.Redirects).Do(request)
	if err != nil {
		if wrapped, ok := errors.AsType[*url.Error](err); ok {
			err = wrapped.Err
		}
		if lookup, ok := errors.AsType[*net.DNSError](err); ok && lookup.IsNotFound {
			err = fmt.Errorf("%w: %s has no address", ErrNoDocument, lookup.Name)
		}
		return got, err
	}
	defer response.Body.Close()
	got.Status, got.Header, got.TLS = response.StatusCode, response.Header, response.TLS
	switch status := response.StatusCode; {
	case status >= 500, status == http.StatusTooManyRequests, status == http.StatusRequestTimeout:
		return got, fmt.Errorf("status %d", status)
	case status != http.StatusOK:
		return got, fmt.Errorf("%w: status %d", ErrNoDocument, status)
	}
	if got.Body, err = io.ReadAll(io.LimitReader(response.Body, claim.MaxDocumentSize+1)); err != nil {
		return got, err
	}
	if got.Document, err = claim.ParseDocument(textfile.Decode(got.Body)); err != nil {
		return got, fmt.Errorf("%w: %w", ErrNoDocument, err)
	}
	return got, nil
}

// ErrRedirect marks a redirect that verifiers do not follow.
var ErrRedirect = errors.New("redirect refused")

func (f *Fetcher) client(site string, redirects *[]string) *http.Client {
	transport := &http.Transport{
		DialContext:            f.dial,
		TLSClientConfig:        &tls.Config{ServerName: site, RootCAs: f.RootCAs, MinVersion: tls.VersionTLS12},
		TLSHandshakeTimeout:    timeout,
		DisableKeepAlives:      true,
		MaxResponseHeaderBytes: 64 << 10,
	}
	if f.Proxy != nil {
		transport.Proxy = func(r *http.Request) (*url.URL, error) {
			_, err := f.permitted(r.Context(), r.URL.Hostname())
			return f.Proxy, err
		}
	}
	return &http.Client{Transport: transport, CheckRedirect: func(next *http.Request, via []*http.Request) error {
		*redirects = append(*redirects, next.URL.Redacted())
		origin, host := via[0].URL, strings.ToLower(next.URL.Hostname())
		samePort := cmp.Or(next.URL.Port(), "443") == cmp.Or(origin.Port(), "443")
		var reason string
		switch {
		case len(via) > maxRedirects:
			reason = "more than 3 redirects"
		case next.URL.Scheme != "https":
			reason = "the target is not HTTPS"
		case !samePort || host != origin.Hostname() && host != "www."+origin.Hostname():
			reason = "the target is neither the domain nor its www host"
		default:
			return nil
		}
		return fmt.Errorf("%w: %w: %s", ErrNoDocument, ErrRedirect, reason)
	}}
}

// Lifetime returns how long a verifier may keep the response.
func (r Response) Lifetime() time.Duration {
	lifetime, found := r.directive("max-age")
	_, noCache := r.directive("no-cache")
	_, noStore := r.directive("no-store")
	switch {
	case noCache || noStore:
		return 0
	case found:
		return min(lifetime, DefaultLifetime)
	}
	return DefaultLifetime
}

// SharedLifetime returns how long a CDN may keep the response.
func (r Response) SharedLifetime() time.Duration {
	lifetime, found := r.directive("s-maxage")
	if !found {
		lifetime, _ = r.directive("max-age")
	}
	return lifetime
}

// Age returns how long caches have held the response already.
func (r Response) Age() time.Duration { return seconds(r.Header.Get("Age")) }

func (r Response) directive(name string) (time.Duration, bool) {
	for part := range strings.SplitSeq(strings.Join(r.Header.Values("Cache-Control"), ","), ",") {
		if key, value, _ := strings.Cut(strings.TrimSpace(part), "="); strings.EqualFold(key, name) {
			return seconds(strings.Trim(value, `"`)), true
		}
	}
	return 0, false
}

func seconds(text string) time.Duration {
	n, _ := strconv.ParseUint(text, 10, 31) // saturates when too large, else 0
	return time.Duration(n) * time.Second
}
