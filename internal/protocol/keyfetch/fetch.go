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
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	"github.com/mir-keyd/mir-keyd/internal/text/textfile"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

const (
	timeout      = 6 * time.Second
	maxRedirects = 3
)

// Fetcher downloads key documents. The zero value dials public addresses only.
type Fetcher struct {
	Resolver      dnsquery.Resolver
	RootCAs       *x509.CertPool
	AllowNetworks []netip.Prefix
	// AnyAddress lifts the guard, for names that the operator chose. With a proxy, it also
	// leaves resolving them to the proxy.
	AnyAddress bool
	// Pinned gives, for some host names, the one address to ask.
	Pinned map[string]netip.Addr
	Proxy  *url.URL
	Dial   func(ctx context.Context, network, address string) (net.Conn, error)
}

// Response is what a site answered.
type Response struct {
	// URL is what was asked for. It is set after a failure too.
	URL       string
	Status    int
	Header    http.Header
	Body      []byte
	Redirects []string
	// Host is the name that answered, after any redirects.
	Host     string
	TLS      *tls.ConnectionState
	Document claim.Document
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
	response, err := f.client(site, &got).Do(request)
	if err != nil {
		return got, explain(err)
	}
	defer response.Body.Close()
	got.Status = response.StatusCode
	got.Header = response.Header
	got.TLS = response.TLS
	switch status := response.StatusCode; {
	case status >= 500, status == http.StatusTooManyRequests, status == http.StatusRequestTimeout:
		return got, fmt.Errorf("status %d", status)
	case status == http.StatusForbidden:
		return got, fmt.Errorf("%w: %w", ErrNoDocument, ErrForbidden)
	case status != http.StatusOK:
		return got, fmt.Errorf("%w: status %d", ErrNoDocument, status)
	}
	got.Body, err = io.ReadAll(io.LimitReader(response.Body, claim.MaxDocumentSize+1))
	if err != nil {
		return got, explain(err)
	}
	got.Document, err = claim.ParseDocument(textfile.Decode(got.Body))
	if err != nil {
		return got, fmt.Errorf("%w: %w", ErrNoDocument, err)
	}
	return got, nil
}

// ErrRedirect marks a redirect that verifiers do not follow.
var ErrRedirect = errors.New("redirect refused")

func (f *Fetcher) client(site string, got *Response) *http.Client {
	return &http.Client{
		Transport: roundTripper(func(request *http.Request) (*http.Response, error) {
			got.Host = typed.Name(request.URL.Hostname())
			return f.roundTrip(request, site)
		}),
		CheckRedirect: func(next *http.Request, via []*http.Request) error {
			got.Redirects = append(got.Redirects, next.URL.Redacted())
			return checkRedirect(next.URL, via[0].URL, len(via))
		},
	}
}

var defaultPorts = map[string]string{"https": "443", "http": "80"}

type roundTripper func(*http.Request) (*http.Response, error)

func (r roundTripper) RoundTrip(request *http.Request) (*http.Response, error) { return r(request) }

// roundTrip sends one request over a connection of its own. site, if set, is the name that TLS must prove.
func (f *Fetcher) roundTrip(request *http.Request, site string) (*http.Response, error) {
	host := typed.Name(request.URL.Hostname())
	if addr, pinned := f.Pinned[host]; pinned {
		site = host
		request = request.Clone(request.Context())
		request.Host = request.URL.Host
		request.URL.Host = net.JoinHostPort(addr.String(), cmp.Or(request.URL.Port(), defaultPorts[request.URL.Scheme]))
	}
	transport := &http.Transport{
		DialContext:            f.dial,
		TLSClientConfig:        &tls.Config{ServerName: site, RootCAs: f.RootCAs, MinVersion: tls.VersionTLS12},
		TLSHandshakeTimeout:    timeout,
		DisableKeepAlives:      true,
		MaxResponseHeaderBytes: 64 << 10,
	}
	if f.Proxy != nil {
		if !f.AnyAddress {
			if _, err := f.permitted(request.Context(), request.URL.Hostname()); err != nil {
				return nil, err
			}
		}
		transport.Proxy = http.ProxyURL(f.Proxy)
		transport.OnProxyConnectResponse = checkTunnel
	}
	return transport.RoundTrip(request)
}

// checkRedirect allows only what a domain's own site would do.
func checkRedirect(next, origin *url.URL, count int) error {
	host := typed.Name(next.Hostname())
	site := typed.Name(origin.Hostname())
	sameSite := host == site || host == "www."+site
	samePort := cmp.Or(next.Port(), "443") == cmp.Or(origin.Port(), "443")
	var reason string
	switch {
	case count > maxRedirects:
		reason = "more than 3 redirects"
	case next.Scheme != "https":
		reason = "the target is not HTTPS"
	case !sameSite || !samePort:
		reason = "the target is neither the domain nor its www host"
	default:
		return nil
	}
	return fmt.Errorf("%w: %w: %s", ErrNoDocument, ErrRedirect, reason)
}
