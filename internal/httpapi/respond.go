package httpapi

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

// Header values that many responses share, so that none is allocated again.
var (
	jsonType  = []string{"application/json"}
	noSniff   = []string{"nosniff"}
	noStore   = []string{"no-store"}
	anyOrigin = []string{"*"}
)

// Marshal encodes one of this program's own types, which cannot fail.
func Marshal[T any](value T) []byte {
	text, err := json.Marshal(value, json.Deterministic(true), jsontext.AllowInvalidUTF8(true))
	if err != nil {
		panic(err)
	}
	return text
}

// Send answers with JSON that no cache may keep.
func Send(w http.ResponseWriter, status int, body []byte) {
	w.Header()["Cache-Control"] = noStore
	send(w, status, jsonType, fitted(append(body, '\n')))
}

// SendAs is [Send] for another kind of content.
func SendAs(w http.ResponseWriter, status int, contentType string, body []byte) {
	w.Header()["Cache-Control"] = noStore
	send(w, status, []string{contentType}, fitted(body))
}

// fitted drops a large body's spare capacity, which a slow reader would hold uncounted.
func fitted(body []byte) []byte {
	if cap(body)-len(body) > max(small, len(body)/4) {
		return bytes.Clone(body)
	}
	return body
}

func send(w http.ResponseWriter, status int, contentType []string, body []byte) {
	header := w.Header()
	header["Content-Type"] = contentType
	header["X-Content-Type-Options"] = noSniff
	header["Content-Length"] = []string{strconv.Itoa(len(body))}
	w.WriteHeader(status)
	_, _ = w.Write(body) // the client is gone
}

// Cacheable is a response that caches may keep and revalidate.
type Cacheable struct {
	body                            []byte
	contentType, etag, cacheControl []string
}

// NewCacheable prepares a response. With a maxAge of 0, caches must ask each time.
func NewCacheable(contentType string, body []byte, maxAge time.Duration) *Cacheable {
	sum := sha256.Sum256(body)
	etag := `"` + base64.RawURLEncoding.EncodeToString(sum[:15]) + `"`
	control := "public, max-age=" + strconv.Itoa(int(maxAge.Seconds()))
	if maxAge == 0 {
		control = "public, no-cache"
	}
	return &Cacheable{
		body:         fitted(body),
		contentType:  []string{contentType},
		etag:         []string{etag},
		cacheControl: []string{control},
	}
}

// Serve writes the response, or 304 if the client has it.
func (c *Cacheable) Serve(w http.ResponseWriter, r *http.Request) error {
	header := w.Header()
	header["Etag"] = c.etag
	header["Cache-Control"] = c.cacheControl
	header["Access-Control-Allow-Origin"] = anyOrigin

	for _, held := range r.Header["If-None-Match"] {
		if held == "*" || strings.Contains(held, c.etag[0]) {
			w.WriteHeader(http.StatusNotModified)
			return nil
		}
	}
	send(w, http.StatusOK, c.contentType, c.body)
	return nil
}

// SendCacheable answers with JSON that caches may keep for maxAge.
func SendCacheable(w http.ResponseWriter, r *http.Request, maxAge time.Duration, body []byte) error {
	return NewCacheable(jsonType[0], append(body, '\n'), maxAge).Serve(w, r)
}

// Appender is a value that writes its own JSON.
type Appender interface{ AppendJSON(out []byte) []byte }

// Result is one item of a batch: a status with either a value or an error.
type Result struct {
	Status int
	Value  Appender
	Err    error
}

// Send answers a request for one item.
func (r Result) Send(w http.ResponseWriter) error {
	if r.Err == nil {
		Send(w, r.Status, r.Value.AppendJSON(make([]byte, 0, 1024)))
	}
	return r.Err
}

// SendBatch answers 200 with each result in order.
func SendBatch(w http.ResponseWriter, results []Result) {
	out := make([]byte, 0, 64+704*len(results))
	out = append(out, `{"results":[`...)
	for i, result := range results {
		if i > 0 {
			out = append(out, ',')
		}
		member := `,"record":`
		if result.Err != nil {
			shown := Report(w, result.Err)
			member = `,"error":`
			result.Status = shown.Status
			result.Value = shown
		}
		out = append(out, `{"status":`...)
		out = strconv.AppendInt(out, int64(result.Status), 10)
		out = append(out, member...)
		out = result.Value.AppendJSON(out)
		out = append(out, '}')
	}
	Send(w, http.StatusOK, append(out, "]}"...))
}

// CORS lets any web page read a route. The routes use no cookies.
func CORS(next Handler) Handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		w.Header()["Access-Control-Allow-Origin"] = anyOrigin
		w.Header().Set("Access-Control-Expose-Headers",
			"ETag, Retry-After, X-RateLimit-Limit, X-RateLimit-Remaining, X-RateLimit-Reset")
		return next(w, r)
	}
}

// AllowPreflight answers browsers' OPTIONS requests ahead of a router.
func AllowPreflight(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodOptions {
			next.ServeHTTP(w, r)
			return
		}
		w.Header()["Access-Control-Allow-Origin"] = anyOrigin
		w.Header().Set("Access-Control-Allow-Methods", "GET, POST")
		w.Header().Set("Access-Control-Allow-Headers", "Authorization, Content-Encoding, Content-Type, If-None-Match")
		w.Header().Set("Access-Control-Max-Age", "86400")
		w.WriteHeader(http.StatusNoContent)
	})
}

// OrNull returns nil for a zero value, which JSON then shows as null.
func OrNull[T comparable](value T) *T {
	var zero T
	if value == zero {
		return nil
	}
	return &value
}
