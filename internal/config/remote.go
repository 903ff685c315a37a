package config

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

// Access is what it takes to reach another registry.
type Access struct {
	// section is where the settings are written, for errors.
	section                          string
	caFile                           string
	tokenFile, tokenEnv, tokenHeader string
}

// Access returns the way to the registry that receives the claims.
func (f Forward) Access() Access {
	return Access{section: "forward", caFile: f.CAFile, tokenFile: f.TokenFile, tokenEnv: f.TokenEnv,
		tokenHeader: f.TokenHeader}
}

// Access returns the way to the registry that is followed.
func (m Mirror) Access() Access {
	return Access{section: "mirror", caFile: m.CAFile, tokenFile: m.TokenFile, tokenEnv: m.TokenEnv,
		tokenHeader: m.TokenHeader}
}

// Access returns the way to a registry that is named on the command line.
func (d Discovery) Access() Access { return Access{section: "discovery", caFile: d.CAFile} }

// Route is an [Access] whose files have been read.
type Route struct {
	// Doubt says what looks wrong with the token, or is "". Only the registry can know, so it is sent anyway.
	Doubt string

	section       string
	token, header string
	transport     *http.Transport
}

// Open reads the token and the roots. It makes no request.
func (a Access) Open() (*Route, error) {
	token, tokenErr := Secret(a.section+".token", a.tokenFile, a.tokenEnv)
	roots, rootsErr := Roots(a.section+".ca_file", a.caFile)
	if err := errors.Join(tokenErr, rootsErr); err != nil {
		return nil, err
	}
	route := &Route{
		section: a.section,
		token:   token,
		header:  cmp.Or(a.tokenHeader, authorization),
		transport: &http.Transport{
			Proxy:                  http.ProxyFromEnvironment,
			OnProxyConnectResponse: checkTunnel,
			TLSClientConfig:        &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12},
			ForceAttemptHTTP2:      true,
			IdleConnTimeout:        30 * time.Second,
		},
	}
	if flaw := typed.SecretFlaw(token); flaw != "" {
		route.Doubt = secretPlace(a.section+".token", a.tokenFile, a.tokenEnv) + " " + flaw
	}
	return route, nil
}

const authorization = "Authorization"

// Client returns a client of the registry at address. It follows no redirect, so the token reaches no other host.
func (r *Route) Client(address string, timeout time.Duration, tries int) *client.Client {
	options := client.Options{Tries: tries}
	if !strings.HasPrefix(address, UnixPrefix) {
		options.HTTPClient = &http.Client{
			Transport:     r,
			Timeout:       timeout,
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		}
	}
	return client.New(address, options)
}

// RoundTrip implements [http.RoundTripper].
func (r *Route) RoundTrip(request *http.Request) (*http.Response, error) {
	if r.token != "" {
		value := r.token
		if strings.EqualFold(r.header, authorization) {
			value = "Bearer " + value
		}
		request = request.Clone(request.Context())
		request.Header.Set(r.header, value)
	}
	response, err := r.transport.RoundTrip(request)
	if _, unknown := errors.AsType[x509.UnknownAuthorityError](err); unknown {
		return nil, fmt.Errorf("%w; for a private CA, set %s.ca_file", err, r.section)
	}
	return response, err
}

// Explain adds the likely cause to an error, if the registry refused the token or it could not be sent.
func (r *Route) Explain(err error) error {
	if err == nil {
		return nil
	}
	answer, answered := errors.AsType[*client.Error](err)
	refused := answered && (answer.Status == http.StatusUnauthorized || answer.Status == http.StatusForbidden)
	unsendable := strings.ContainsAny(r.token, "\r\n")
	switch {
	case r.Doubt != "" && (refused || unsendable):
		return fmt.Errorf("%s: %w", r.Doubt, err) // first, since status shows only the start
	case refused && r.token != "":
		return fmt.Errorf("%w; check the token, which was sent in %s (%s.token_header)", err, r.header, r.section)
	case refused:
		return fmt.Errorf("%w; if the registry wants a token, set %s.token_file", err, r.section)
	}
	return err
}

// checkTunnel names the proxy, whose refusal would otherwise read as the registry's.
func checkTunnel(_ context.Context, proxy *url.URL, request *http.Request, answer *http.Response) error {
	if answer.StatusCode == http.StatusOK {
		return nil
	}
	return fmt.Errorf("the proxy %s answers status %d for %s; correct $HTTPS_PROXY, or list the host in $NO_PROXY",
		proxy.Host, answer.StatusCode, request.Host)
}
