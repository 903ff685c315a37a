package claim

import "fmt"

// Code is a machine-readable reason to reject a claim.
type Code string

// The codes of the MIR verification algorithm.
const (
	InvalidSchema         Code = "INVALID_SCHEMA"
	CanonicalizationError Code = "CANONICALIZATION_ERROR"
	DomainMismatch        Code = "DOMAIN_MISMATCH"
	KeyNotFound           Code = "KEY_NOT_FOUND"
	KeyExpired            Code = "KEY_EXPIRED"
	InvalidSignature      Code = "INVALID_SIGNATURE"
	ClaimExpired          Code = "CLAIM_EXPIRED"
)

// Error says why a claim cannot be parsed, signed or verified.
type Error struct {
	Code    Code
	Message string
}

func (e *Error) Error() string { return e.Message }

func schemaError(format string, args ...any) *Error {
	return &Error{InvalidSchema, fmt.Sprintf(format, args...)}
}
