package keyfetch

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"
)

// ErrProxy marks a fault of the proxy, which says nothing about the site.
var ErrProxy = errors.New("the proxy of discovery.proxy")

// ErrForbidden marks a site that refuses the request, whether or not it has the file.
var ErrForbidden = errors.New("status 403")

// ForbiddenFix names the usual causes of [ErrForbidden].
const ForbiddenFix = "exempt this path from any login, check for bots or rule against names that start with a dot, " +
	"and let the web server read the file"

// steadyError is a fault in words that stay the same for as long as it lasts, so that it is logged once.
type steadyError struct {
	text  string
	cause error
}

func (e *steadyError) Error() string { return e.text }
func (e *steadyError) Unwrap() error { return e.cause }

// explain names a failed request's cause, without the time of day or a source port.
func explain(err error) error {
	if wrapped, ok := errors.AsType[*url.Error](err); ok {
		err = wrapped.Err
	}
	op, isOp := errors.AsType[*net.OpError](err)
	if isOp && op.Op == "proxyconnect" {
		return fmt.Errorf("%w cannot be reached: %s", ErrProxy, op.Err.Error())
	}
	if lookup, ok := errors.AsType[*net.DNSError](err); ok && lookup.IsNotFound {
		return fmt.Errorf("%w: %s has no address", ErrNoDocument, strings.TrimSuffix(lookup.Name, "."))
	}
	if invalid, ok := errors.AsType[x509.CertificateInvalidError](err); ok && invalid.Reason == x509.Expired {
		if time.Now().Before(invalid.Cert.NotBefore) {
			start := invalid.Cert.NotBefore.UTC().Format(time.RFC3339)
			return &steadyError{"the certificate is not valid before " + start + "; check this host's clock", err}
		}
		return &steadyError{"the certificate expired on " + invalid.Cert.NotAfter.UTC().Format(time.RFC3339), err}
	}
	if isOp && op.Source != nil {
		return &steadyError{strings.Replace(err.Error(), op.Source.String()+"->", "", 1), err}
	}
	return err
}

func checkTunnel(_ context.Context, _ *url.URL, request *http.Request, answer *http.Response) error {
	switch answer.StatusCode {
	case http.StatusOK:
		return nil
	case http.StatusProxyAuthRequired:
		return fmt.Errorf("%w wants a login; write it as http://user:password@host:port", ErrProxy)
	}
	return fmt.Errorf("%w answers status %d for %s", ErrProxy, answer.StatusCode, request.Host)
}

// IsUnreachable reports whether no connection could be made, so that a verifier would try the next address.
func IsUnreachable(err error) bool {
	op, ok := errors.AsType[*net.OpError](err)
	return ok && op.Op == "dial" || errors.Is(err, ErrProxy)
}

// IsUntrusted reports whether the server's certificate was not accepted.
func IsUntrusted(err error) bool {
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	return untrusted
}

// LacksCertificate reports whether the server gave up on TLS as one does that has no certificate for the name.
func LacksCertificate(err error) bool {
	op, ok := errors.AsType[*net.OpError](err)
	return ok && op.Op == "remote error" && strings.HasSuffix(op.Err.Error(), "internal error")
}
