package verifier

import (
	"errors"
	"fmt"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/mir-keyd/mir-keyd/claim"
)

// Result is the outcome of a verification.
type Result string

// Accept means that a key of the domain signed these exact contents. It does not
// mean that the claim is true, or that its timestamp is honest.
const (
	Accept Result = "ACCEPT"
	Reject Result = "REJECT"
)

// Trust says who vouches for the key behind a verdict.
type Trust string

// The levels of trust.
const (
	Pinned     Trust = "pinned"     // the caller supplied the key
	Discovered Trust = "discovered" // the domain publishes it now
	Observed   Trust = "observed"   // only a registry says that the domain had it
)

// Verdict is the answer about one claim.
type Verdict struct {
	Result   Result     `json:"result"`
	Code     claim.Code `json:"code"` // empty on Accept
	Message  string     `json:"message"`
	Warnings []string   `json:"warnings"`
	Trust    Trust      `json:"trust"` // empty if no key was found
	// Unavailable is set on a KEY_NOT_FOUND that only means that the keys could
	// not be looked up, or only in DNS while the site is down. A later try may succeed.
	Unavailable bool `json:"unavailable,omitzero"`
}

// Accepted reports whether the result is [Accept].
func (v Verdict) Accepted() bool { return v.Result == Accept }

// MarshalJSON writes null for an empty code or trust, and a list for no warnings.
func (v Verdict) MarshalJSON() ([]byte, error) {
	type plain Verdict
	return json.Marshal(plain(v), nullWhenEmpty, jsontext.AllowInvalidUTF8(true))
}

var nullWhenEmpty = json.WithMarshalers(json.JoinMarshalers(
	json.MarshalToFunc(stringOrNull[claim.Code]), json.MarshalToFunc(stringOrNull[Trust])))

func stringOrNull[S ~string](enc *jsontext.Encoder, s S) error {
	if s == "" {
		return enc.WriteToken(jsontext.Null)
	}
	return enc.WriteToken(jsontext.String(string(s)))
}

func reject(code claim.Code, format string, args ...any) Verdict {
	return Verdict{Result: Reject, Code: code, Message: fmt.Sprintf(format, args...)}
}

// Rejection turns an error from package claim into a verdict.
func Rejection(err error) Verdict {
	if cause, ok := errors.AsType[*claim.Error](err); ok {
		return reject(cause.Code, "%s", cause.Message)
	}
	return reject(claim.InvalidSchema, "%v", err)
}
