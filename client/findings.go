package client

import (
	"slices"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// Findings are the outcome of a [Lookup].
type Findings struct {
	// Records are newest first, and hold each event once: see [Found.Supersedes].
	Records []Found `json:"records"`
	// Related are retractions of the records that the search itself leaves out.
	Related []Found `json:"related,omitempty"`
	// Keys are those of the records, and the owners of a key that was searched for.
	Keys []DomainKey `json:"keys"`
	// Registries are freshest first.
	Registries []Report `json:"registries"`
}

// Found is one claim, as the registry that proves its earliest arrival holds it.
type Found struct {
	Record
	Verdict verifier.Verdict `json:"verdict"`
	Copies  []Copy           `json:"copies"`
	// Retracted is nil unless a retraction that counts was found and checked.
	Retracted *Retracted `json:"retracted"`
	// Retracts is set on a retraction, to the ID that it names.
	Retracts string `json:"retracts,omitempty"`
	// Supersedes are the claims that say the same under other keys, and for which this one stands in.
	Supersedes []Found `json:"supersedes,omitempty"`
}

// Stands reports whether the claim is an event to count: accepted, not retracted, and no retraction itself.
func (f Found) Stands() bool { return f.Verdict.Accepted() && f.Retracted == nil && f.Retracts == "" }

// Copy is one registry's holding of a claim.
type Copy struct {
	Registry   string `json:"registry"`
	IngestedAt string `json:"ingestedAt"`
	// Proof has been checked. It is nil if the registry gave none that holds.
	Proof *Proof `json:"proof"`
	// Standing is the registry's own word, or nil.
	Standing *Standing `json:"standing,omitzero"`
}

// DomainKey is a key that a domain has, or is said to have had.
type DomainKey struct {
	Domain  string          `json:"domain"`
	Public  claim.PublicKey `json:"pub"`
	Created time.Time       `json:"created,omitzero"`
	Expires time.Time       `json:"expires,omitzero"`
	Trust   verifier.Trust  `json:"trust"`
}

func (k DomainKey) name() keyName {
	return keyName{domain: strings.ToLower(k.Domain), fingerprint: k.Public.Fingerprint()}
}

func (k DomainKey) key() claim.Key {
	return claim.Key{Public: k.Public, Created: k.Created, Expires: k.Expires}
}

// Report is how one registry behaved.
type Report struct {
	Registry string `json:"registry"`
	// Answered is false if it could not be asked, or stopped answering.
	Answered bool `json:"answered"`
	// Log is what to remember for the next lookup, or nil to keep what is remembered.
	Log *Log `json:"log"`
	// Faults are things that an honest registry does not do.
	Faults   []Remark `json:"faults"`
	Warnings []Remark `json:"warnings"`
}

// Remark is one thing that a registry did.
type Remark struct {
	Kind    Kind   `json:"kind"`
	ClaimID string `json:"claimId,omitempty"`
	Message string `json:"message"`
}

// Kind classifies a [Remark].
type Kind string

// Kinds of faults.
const (
	Altered     Kind = "altered"      // a claim differs from what was signed
	Invented    Kind = "invented"     // a claim was never signed by its domain
	Omitted     Kind = "omitted"      // a claim that it holds is not listed
	Unrelated   Kind = "unrelated"    // a claim does not match the query
	TimeChanged Kind = "time-changed" // an ingestedAt differs from the log's
	Unproven    Kind = "unproven"     // a claim is not in its log
	Fork        Kind = "fork"         // its log does not extend an earlier one
	Rollback    Kind = "rollback"     // its log is shorter than before
	KeyChanged  Kind = "key-changed"  // its log has another key; only a warning if it extends the old log
)

// Kinds of warnings.
const (
	Unreachable Kind = "unreachable"
	Lacks       Kind = "lacks"       // another registry has a claim that this one has not
	Unverified  Kind = "unverified"  // a claim is rejected, but may have been valid on arrival
	Incomplete  Kind = "incomplete"  // it has no log, or more claims than the limit
	Unconfirmed Kind = "unconfirmed" // no claim bears out its word on a retraction or a copy
)

// Trustworthy reports whether some registry answered, and none was caught in a fault.
func (f Findings) Trustworthy() bool {
	return slices.ContainsFunc(f.Registries, func(r Report) bool { return r.Answered }) &&
		!slices.ContainsFunc(f.Registries, func(r Report) bool { return len(r.Faults) > 0 })
}
