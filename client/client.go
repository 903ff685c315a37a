// Package client talks to mir-keyd and to other MIR registries.
//
// Make one [Client] for each address with [New], and share it.
//
// An app signs through its daemon's local listener with [Client.Sign], which can
// be retried safely and does so by itself. Anyone reads a registry with
// [Client.Get] and [Client.Claims]; what these return is not verified. [Lookup]
// asks several registries, and checks both the claims and the registries.
// [Findings.Bundle] keeps what it found for [Bundle.Verify] to check offline.
//
// A refusal by the server is an [*Error].
package client

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/mir-keyd/mir-keyd/internal/system/pause"
	"github.com/mir-keyd/mir-keyd/internal/text/jsonstream"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

// Options adjust a client. The zero value suits a public registry.
type Options struct {
	// Token is needed for signing. A partner token raises a registry's rate limit.
	Token string
	// HTTPClient replaces one that waits a minute at most and follows no redirect.
	HTTPClient *http.Client
	// Tries is how often a request is sent while the server is unreachable, busy
	// or rate-limiting. Zero means 6, which outlasts a restart.
	Tries int
}

// Client is a connection to one listener. It is safe for concurrent use.
type Client struct {
	address, base string
	options       Options
	// settled is the base that has answered, where the address leaves two: see [Client.send].
	settled *atomic.Pointer[string]
}

// New returns a client for a URL such as "http://127.0.0.1:8471", or for a socket
// such as "unix:/run/mir-keyd/sign.sock". A URL may end in /v1 or /v1/claims.
func New(address string, options Options) *Client {
	address = strings.TrimRight(address, "/")
	c := &Client{address: address, base: address, options: options}
	transport := &http.Transport{
		Proxy:               http.ProxyFromEnvironment,
		MaxIdleConnsPerHost: 64,
		IdleConnTimeout:     30 * time.Second,
	}
	if socket, found := strings.CutPrefix(address, "unix:"); found {
		c.base = "http://localhost"
		transport.Proxy = nil
		transport.DialContext = func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", socket)
		}
	} else if base, err := typed.Registry(address); err == nil {
		c.base = base
		if strings.HasSuffix(address, "/v1") {
			c.settled = new(atomic.Pointer[string])
		}
	}
	c.options.Tries = cmp.Or(options.Tries, 6)
	c.options.HTTPClient = cmp.Or(options.HTTPClient, &http.Client{
		Transport: transport,
		Timeout:   time.Minute,
		// A redirected POST becomes a GET, whose 200 would pass for success.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	})
	return c
}

// String returns the client's address.
func (c *Client) String() string { return c.address }

// Error is an answer other than success.
type Error struct {
	Status int
	// Code is such as "KEY_NOT_FOUND". It is empty if the answer was not the API's.
	Code       string
	Message    string
	RetryAfter time.Duration
}

func (e *Error) Error() string {
	if e.Code == "" {
		return fmt.Sprintf("status %d: %s", e.Status, cmp.Or(e.Message, http.StatusText(e.Status)))
	}
	return e.Code + ": " + e.Message
}

// Temporary reports whether the same request may succeed later.
func (e *Error) Temporary() bool {
	return e.Status == http.StatusTooManyRequests || e.Status == http.StatusRequestTimeout ||
		e.Status >= 500 && e.Status != http.StatusNotImplemented
}

// hasStatus reports whether err is an answer with one of the statuses.
func hasStatus(err error, statuses ...int) bool {
	answer, ok := errors.AsType[*Error](err)
	return ok && slices.Contains(statuses, answer.Status)
}

const (
	maxResponse = 32 << 20
	// A longer Retry-After is left to the caller.
	maxPause = time.Minute
)

// exchange sends a request until it succeeds or fails for good. Every request
// of this package can be repeated safely.
func (c *Client) exchange(ctx context.Context, path string, body []byte) ([]byte, error) {
	for try := 1; ; try++ {
		text, err := c.send(ctx, path, body)
		if err == nil {
			return text, nil
		}
		wait := pause.Backoff(try, 200*time.Millisecond, 5*time.Second)
		if answer, answered := errors.AsType[*Error](err); answered {
			if !answer.Temporary() {
				return text, err
			}
			wait = max(wait, answer.RetryAfter)
		}
		if try >= c.options.Tries || wait > maxPause || !pause.For(ctx, wait) {
			return nil, err
		}
	}
}

// send makes one try. An address that ends in /v1 usually names the API's own prefix,
// but a proxy may serve the whole registry under a /v1 of its own; the first answer tells.
func (c *Client) send(ctx context.Context, path string, body []byte) ([]byte, error) {
	if c.settled == nil {
		return c.sendTo(ctx, c.base+path, body)
	}
	if base := c.settled.Load(); base != nil {
		return c.sendTo(ctx, *base+path, body)
	}
	text, err := c.sendTo(ctx, c.base+path, body)
	if err == nil {
		c.settled.Store(&c.base)
	}
	if !hasStatus(err, http.StatusNotFound) {
		return text, err
	}
	nested, nestedErr := c.sendTo(ctx, c.address+path, body)
	if nestedErr == nil {
		c.settled.Store(&c.address)
	}
	if hasStatus(nestedErr, http.StatusNotFound) {
		return text, err
	}
	return nested, nestedErr
}

func (c *Client) sendTo(ctx context.Context, target string, body []byte) ([]byte, error) {
	method := http.MethodGet
	if body != nil {
		method = http.MethodPost
	}
	request, err := http.NewRequestWithContext(ctx, method, target, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header.Set("User-Agent", "mir-keyd")
	if body != nil {
		request.Header.Set("Content-Type", "application/json")
	}
	if c.options.Token != "" {
		request.Header.Set("Authorization", "Bearer "+c.options.Token)
	}

	response, err := c.options.HTTPClient.Do(request)
	if err != nil {
		return nil, cmp.Or(errors.Unwrap(err), err) // without the URL, which may hold a subject
	}
	defer response.Body.Close()
	text, err := io.ReadAll(io.LimitReader(response.Body, maxResponse))
	if err != nil || response.StatusCode/100 == 2 {
		return text, err
	}

	refusal := parseError(response.StatusCode, text)
	refusal.RetryAfter = parseRetryAfter(response.Header.Get("Retry-After"))
	if target := response.Header.Get("Location"); target != "" {
		refusal.Message = "it redirects to " + target + "; use that address"
	}
	return nil, refusal
}

func parseError(status int, text []byte) *Error {
	var said struct {
		Code    string `json:"code"`
		Error   string `json:"error"`
		Message string `json:"message"`
	}
	_ = decode(text, &said) // a proxy's page says nothing more than its status
	return &Error{Status: status, Code: strings.ToUpper(cmp.Or(said.Code, said.Error)), Message: said.Message}
}

func parseRetryAfter(header string) time.Duration {
	if at, err := http.ParseTime(header); err == nil {
		return max(0, time.Until(at))
	}
	seconds, _ := strconv.ParseUint(header, 10, 31)
	return time.Duration(seconds) * time.Second
}

// decoding lets a faulty claim through, so that it can be judged on its own. It drops the warnings
// of a plain [Record]: no signature covers them, and a registry's words must not get into a bundle.
var decoding = json.JoinOptions(
	json.JoinOptions(jsonstream.Lenient...),
	json.WithUnmarshalers(json.UnmarshalFunc(func([]byte, *[]Warning) error { return nil })),
)

func decode[T any](text []byte, value *T) error {
	if err := json.Unmarshal(text, value, decoding); err != nil {
		return fmt.Errorf("%w: %.200w", errNotTheAPI, err)
	}
	return nil
}

var errNotTheAPI = errors.New("the answer is not that of a MIR registry")

// call is a GET, or a POST if there is a body.
func call[T any](ctx context.Context, c *Client, path string, body []byte) (value T, err error) {
	text, err := c.exchange(ctx, path, body)
	if err == nil {
		err = decode(text, &value)
	}
	return value, err
}

// Result is one item of a batch: a value, or why there is none.
type Result[T any] struct {
	Value T
	Err   *Error
}

// callBatch posts {name: [items...]}, each item as it is.
func callBatch[T any](ctx context.Context, c *Client, path, name string, items [][]byte) ([]Result[T], error) {
	body := slices.Concat([]byte(`{"`+name+`":[`), bytes.Join(items, []byte(",")), []byte("]}"))
	answer, err := call[struct {
		Results []struct {
			Status int            `json:"status"`
			Record T              `json:"record"`
			Error  jsontext.Value `json:"error"`
		} `json:"results"`
	}](ctx, c, path, body)
	if err == nil && len(answer.Results) != len(items) {
		err = fmt.Errorf("%w: %d results for %d items", errNotTheAPI, len(answer.Results), len(items))
	}
	if err != nil {
		return nil, err
	}
	results := make([]Result[T], len(items))
	for i, result := range answer.Results {
		results[i].Value = result.Record
		if result.Status/100 != 2 {
			results[i].Err = parseError(result.Status, result.Error)
		}
	}
	return results, nil
}

// encode refuses invalid UTF-8, which encoding/json would replace, merging two users.
func encode[T any](value T) ([]byte, error) { return json.Marshal(value) }
