package httpapi

import (
	"io"
	"log/slog"
	"math"
	"net/http"
	"slices"
	"strconv"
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
	fallback := Route{Pattern: "/", Handler: unrouted{mux: mux, routes: routes}.serve}

	for _, route := range append(slices.Clip(routes), fallback) {
		logFailure := func(err error) {
			sometimes.Do(func() { log.Error("request failed", "route", route.Pattern, "error", err) })
		}
		mux.HandleFunc(route.Pattern, func(w http.ResponseWriter, r *http.Request) {
			started := time.Now()
			recorder := &recorder{ResponseWriter: w, request: r, status: http.StatusOK, logFailure: logFailure}
			err := route.Handler(recorder, r)
			if err != nil {
				SendError(recorder, Report(recorder, err))
			}
			observe(route.Pattern, recorder.status, time.Since(started))
			if err != nil {
				discardUpload(w, r)
			}
		})
	}
	return withoutRedirects(mux)
}

// Report returns what a caller may learn of err, and has the router log what it may not.
func Report(w http.ResponseWriter, err error) *Error {
	shown := Public(err)
	for shown == errStorage {
		switch writer := w.(type) {
		case *recorder:
			if writer.request.Context().Err() == nil {
				writer.logFailure(err)
			}
			return shown
		case interface{ Unwrap() http.ResponseWriter }:
			w = writer.Unwrap()
		default:
			return shown
		}
	}
	return shown
}

// discardUpload lets a refused client finish sending. Many read no answer until they
// have, and would report a broken pipe in place of the refusal.
func discardUpload(w http.ResponseWriter, r *http.Request) {
	if r.ProtoMajor != 1 || r.ContentLength <= MaxBody || r.Header.Get("Expect") != "" {
		return
	}
	connection := http.NewResponseController(w)
	_ = connection.Flush()
	_ = connection.SetReadDeadline(time.Now().Add(slowUpload))
	_, _ = io.Copy(io.Discard, r.Body)
}

// SendError answers with an error.
func SendError(w http.ResponseWriter, e *Error) {
	if e.RetryAfter > 0 {
		w.Header().Set("Retry-After", strconv.Itoa(int(math.Ceil(e.RetryAfter.Seconds()))))
	}
	if e.Status == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", "Bearer")
	}
	Send(w, e.Status, e.AppendJSON(nil))
}

// recorder notes how a request ended, for the metrics and the log.
type recorder struct {
	http.ResponseWriter
	request    *http.Request
	status     int
	logFailure func(error)
}

func (s *recorder) WriteHeader(status int) {
	s.status = status
	s.ResponseWriter.WriteHeader(status)
}

func (s *recorder) Unwrap() http.ResponseWriter { return s.ResponseWriter }

// Wrap puts middleware in front of each route.
func Wrap(routes []Route, middleware func(Handler) Handler) (wrapped []Route) {
	for _, route := range routes {
		wrapped = append(wrapped, Route{Pattern: route.Pattern, Handler: middleware(route.Handler)})
	}
	return wrapped
}
