package httpapi

import (
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

// withoutRedirects serves a path with doubled or trailing slashes. The mux would answer
// with an empty redirect, which a client that follows none takes for success.
func withoutRedirects(mux *http.ServeMux) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		written := r.URL.EscapedPath()
		// Resolving ".." would let a value in the path choose the route, past a proxy's rules.
		if strings.Contains(written+"/", "/../") {
			SendError(w, NotFound(`this listener has no such route; remove ".." from the path`))
			return
		}
		rooted := written
		if !strings.HasPrefix(written, "/") {
			rooted = "/" + written
		}
		if clean := path.Clean(rooted); clean != written {
			r = r.Clone(r.Context())
			r.URL.RawPath = clean
			r.URL.Path, _ = url.PathUnescape(clean) // it was escaped above
		}
		mux.ServeHTTP(w, r)
	})
}

// unrouted answers the requests that no route takes.
type unrouted struct {
	mux    *http.ServeMux
	routes []Route
}

// serve answers 405 if the path has a route under another method, and otherwise 404.
func (u unrouted) serve(w http.ResponseWriter, r *http.Request) error {
	var allowed []string
	for _, method := range []string{http.MethodGet, http.MethodPost} {
		if u.pattern(method, r.URL) != "" {
			allowed = append(allowed, method)
		}
	}
	if len(allowed) > 0 {
		w.Header().Set("Allow", strings.Join(allowed, ", "))
		return Errorf(http.StatusMethodNotAllowed, "METHOD_NOT_ALLOWED", "use %s here", strings.Join(allowed, " or "))
	}

	if meant := u.nearMiss(r); meant != "" {
		return NotFound("this listener has no such route; did you mean %s? "+
			"Paths are in lower case, and the base URL ends before /v1", meant)
	}
	return NotFound("this listener has no such route; " +
		"signing is on the local one, mir.json on the public one, and /openapi.json lists all")
}

// pattern returns the route that takes a request, or "".
func (u unrouted) pattern(method string, target *url.URL) string {
	if _, pattern := u.mux.Handler(&http.Request{Method: method, URL: target}); pattern != "/" {
		return pattern
	}
	return ""
}

// nearMiss returns the route that was meant if the path has another letter case, a
// prefix too many or too few, or a misspelling. It never repeats the path, which may hold an ID.
func (u unrouted) nearMiss(r *http.Request) string {
	const longestRoute = 4 // segments
	written := strings.ToLower(strings.TrimSpace(r.URL.Path))
	segments := strings.FieldsFunc(written, func(c rune) bool { return c == '/' })
	segments = slices.DeleteFunc(segments, func(s string) bool { return s == "." || s == ".." })
	for start := max(len(segments)-longestRoute, 0); start < len(segments); start++ {
		for _, prefix := range []string{"/", "/v1/"} {
			if meant := u.pattern(r.Method, &url.URL{Path: prefix + path.Join(segments[start:]...)}); meant != "" {
				return meant
			}
		}
	}

	// Without what all routes share, so that only the rest counts as similar.
	patterns := map[string]string{}
	var names []string
	for _, route := range u.routes {
		if name, ok := strings.CutPrefix(route.Pattern, r.Method+" /v1/"); ok {
			patterns[name] = route.Pattern
			names = append(names, name)
		}
	}
	name, _ := typed.Misspelling(strings.TrimPrefix(written, "/v1/"), names)
	return patterns[name]
}
