// Package httpapi holds what every HTTP route shares: errors, bodies, routing
// and limits.
package httpapi

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"
)

// Error is a failure that the caller may see.
type Error struct {
	Status  int
	Code    string
	Message string
	// Member names the JSON member or query parameter at fault.
	Member     string
	RetryAfter time.Duration
}

func (e *Error) Error() string { return e.Message }

// Errorf returns an error with a status and a code.
func Errorf(status int, code, format string, args ...any) *Error {
	return &Error{Status: status, Code: code, Message: fmt.Sprintf(format, args...)}
}

// Invalid returns a 400 about one member, or about the whole request if that is "".
func Invalid(member, format string, args ...any) *Error {
	e := Errorf(http.StatusBadRequest, "INVALID_REQUEST", format, args...)
	e.Member = member
	return e
}

// NotFound returns a 404.
func NotFound(format string, args ...any) *Error {
	return Errorf(http.StatusNotFound, "NOT_FOUND", format, args...)
}

// TooLarge returns a 413.
func TooLarge(format string, args ...any) *Error {
	return Errorf(http.StatusRequestEntityTooLarge, "TOO_LARGE", format, args...)
}

// Unavailable returns a 503 that invites a retry.
func Unavailable(code string, retryAfter time.Duration, format string, args ...any) *Error {
	e := Errorf(http.StatusServiceUnavailable, code, format, args...)
	e.RetryAfter = retryAfter
	return e
}

// ErrOverloaded answers whatever does not fit into a bounded queue.
var ErrOverloaded = Unavailable("OVERLOADED", time.Second, "too much work is waiting; retry shortly")

// errStorage stands in for any other error, whose text is for the log only.
var errStorage = Unavailable("STORAGE_UNAVAILABLE", 2*time.Second, "the database is unavailable or full; retry shortly")

// Public returns what a caller may learn of err.
func Public(err error) *Error {
	if known, ok := errors.AsType[*Error](err); ok {
		return known
	}
	return errStorage
}

// AppendJSON appends the error as the API shows it.
func (e *Error) AppendJSON(out []byte) []byte {
	type details struct {
		Member string `json:"member,omitempty"`
	}
	shown := struct {
		Error     string    `json:"error"`
		Code      string    `json:"code"`
		Message   string    `json:"message"`
		Details   details   `json:"details"`
		Timestamp time.Time `json:"timestamp"`
	}{
		Error:     strings.ToLower(e.Code),
		Code:      e.Code,
		Message:   e.Message,
		Details:   details{Member: e.Member},
		Timestamp: time.Now().UTC().Truncate(time.Millisecond),
	}
	return append(out, Marshal(shown)...)
}
