package httpapi

import (
	"log/slog"
	"math"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/time/rate"
)

// Handler serves a route. An error that it returns becomes the response.
type Handler func(http.ResponseWriter, *http.Request) error

// Route is a handler under a pattern of [http.ServeMux], with its method.
type Route struct {
	Pattern string
	Handler Handler
}

// Observer is told of each answered request. route is a pattern, never a path.
type Observer func(route string, status int, elapsed time.Duration)

// NewRouter serves routes, and turns every failure into a JSON error.
func NewRouter(log *slog.Logger, observe Observer, routes []Route) http.Handler {
	mux := http.NewServeMux()
	// A database outage fails every request; one line a second says enough.
	sometimes := &rate.Sometimes{Interval: time.Second}
	fallback := Route{
		Pattern: "/",
		Handler: func(w http.ResponseWriter, r *http.Request) error { return unrouted(mux, w, r) },
	}
	routes = append(slices.Clip(routes), fallback)

	for _, route := range routes {
		mux.HandleFunc(route.Pattern, func(w http.ResponseWriter, r *http.Request) {
			started := time.Now()
			recorder := &statusRecorder{ResponseWriter: w, status: http.StatusOK}
			if err := route.Handler(recorder, r); err != nil {
				shown := Public(err)
				if shown == errStorage && r.Context().Err() == nil {
					sometimes.Do(func() { log.Error("request failed", "route", route.Pattern, "error", err) })
				}
				writeError(recorder, shown)
			}
			observe(route.Pattern, recorder.status, time.Since(started))
		})
	}
	return mux
}

// unrouted answers 405 if the path has a route under another method, and otherwise 404.
func unrouted(mux *http.ServeMux, w http.ResponseWriter, r *http.Request) error {
	var allowed []string
	for _, method := range []string{http.MethodGet, http.MethodPost} {
		if _, pattern := mux.Handler(&http.Request{Method: method, URL: r.URL, Host: r.Host}); pattern != "/" {
			allowed = append(allowed, method)
		}
	}
	if len(allowed) == 0 {
		return NotFound("this listener has no such route; " +
			"signing is on the local one, mir.json on the public one, and /openapi.json lists all")
	}
	w.Header().Set("Allow", strings.Join(allowed, ", "))
	return Errorf(http.StatusMethodNotAllowed, "METHOD_NOT_ALLOWED", "use %s here", strings.Join(allowed, " or "))
}

func writeError(w http.ResponseWriter, e *Error) {
	if e.RetryAfter > 0 {
		w.Header().Set("Retry-After", strconv.Itoa(int(math.Ceil(e.RetryAfter.Seconds()))))
	}
	if e.Status == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", "Bearer")
	}
	Send(w, e.Status, e.AppendJSON(nil))
}

type statusRecorder struct {
	http.ResponseWriter
	status int
}

func (s *statusRecorder) WriteHeader(status int) {
	s.status = status
	s.ResponseWriter.WriteHeader(status)
}

func (s *statusRecorder) Unwrap() http.ResponseWriter { return s.ResponseWriter }

// Wrap puts middleware in front of each route.
func Wrap(routes []Route, middleware func(Handler) Handler) (wrapped []Route) {
	for _, route := range routes {
		wrapped = append(wrapped, Route{Pattern: route.Pattern, Handler: middleware(route.Handler)})
	}
	return wrapped
}
