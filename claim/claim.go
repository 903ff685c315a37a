// Package claim implements the MIR claim format and does no I/O.
//
// A claim is a small JSON object that a domain signs with Ed25519. [Sign] makes
// one from an [Event], with a subject from [SubjectHMAC]. [Parse] reads one
// strictly, and [Claim.Verify] checks it against a [Key], usually taken from the
// domain's mir.json by [ParseDocument].
//
// Why a claim cannot be signed, parsed or verified is an [*Error], whose [Code] is
// the specification's. Package verifier adds key discovery and the checks on time
// and domain; most readers of claims want that instead of [Claim.Verify].
package claim

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"slices"
	"time"
)

// Limits of the format.
const (
	MaxSize          = 64 << 10 // bytes of a claim as sent
	MaxMetadataSize  = 4096     // bytes of metadata in canonical form
	MaxMetadataDepth = 64       // the metadata object itself is level 1

	// ClockSkew is the slack in every comparison of times.
	ClockSkew = 5 * time.Minute
)

// Claim is a well-formed claim. Its signature has not necessarily been checked.
type Claim struct {
	typ, domain, subject, timestamp, fingerprint, sig string

	instant   time.Time
	signature [ed25519.SignatureSize]byte
	metadata  []byte // canonical; nil if absent
	canonical []byte
	// sdkOrderDiffers is set when the reference SDK would sign other bytes.
	sdkOrderDiffers bool
}

// Type returns the claim type, such as "mir.transaction.completed".
func (c *Claim) Type() string { return c.typ }

// Domain returns the issuing domain as written, which may be in mixed case.
func (c *Claim) Domain() string { return c.domain }

// Subject returns the pseudonym that the claim is about.
func (c *Claim) Subject() string { return c.subject }

// Time returns the instant of the event, as the issuer reports it.
func (c *Claim) Time() time.Time { return c.instant }

// KeyFingerprint names the key that is said to have signed the claim.
func (c *Claim) KeyFingerprint() string { return c.fingerprint }

// Metadata returns the metadata in canonical form, or nil. Do not modify it.
func (c *Claim) Metadata() []byte { return c.metadata }

// Canonical returns the canonical form: every member but sig. Do not modify it.
func (c *Claim) Canonical() []byte { return c.canonical }

// SigHash returns the SHA-256 of the sig string, by which registries deduplicate.
func (c *Claim) SigHash() [sha256.Size]byte { return sha256.Sum256([]byte(c.sig)) }

// ID returns the claim's ID in a mir-keyd registry.
func (c *Claim) ID() string {
	hash := c.SigHash()
	return "claim_" + hex.EncodeToString(hash[:16])
}

// JSON returns the whole claim on one line, members in the specification's order.
func (c *Claim) JSON() []byte {
	out := make([]byte, 0, len(c.canonical)+len(`,"sig":""`)+len(c.sig))
	out = append(out, `{"mir":1`...)
	out = appendMember(out, "type", c.typ)
	out = appendMember(out, "domain", c.domain)
	out = appendMember(out, "subject", c.subject)
	out = appendMember(out, "timestamp", c.timestamp)
	if c.metadata != nil {
		out = append(append(out, `,"metadata":`...), c.metadata...)
	}
	out = appendMember(out, "keyFingerprint", c.fingerprint)
	return append(appendMember(out, "sig", c.sig), '}')
}

// Verify checks the signature against key, and nothing else.
func (c *Claim) Verify(key Key) error {
	return c.VerifyFunc(func(message, sig []byte) bool {
		return ed25519.Verify(key.Public[:], message, sig)
	})
}

// VerifyFunc is [Claim.Verify] with the caller's Ed25519 check for one key.
func (c *Claim) VerifyFunc(valid func(message, sig []byte) bool) error {
	if valid(c.canonical, c.signature[:]) {
		return nil
	}
	if c.sdkOrderDiffers && valid(c.signedBytes(inSDKOrder(c.metadata)), c.signature[:]) {
		return nil
	}
	return &Error{InvalidSignature, "the signature does not match: the claim was altered, or another key signed it"}
}

// setCanonical copies metadata into the canonical form, and keeps no other copy.
func (c *Claim) setCanonical(metadata []byte) {
	c.canonical = c.signedBytes(metadata)
	if metadata != nil {
		start := len(`{"domain":"","keyFingerprint":"","metadata":`) + len(c.domain) + len(c.fingerprint)
		c.metadata = slices.Clip(c.canonical[start : start+len(metadata)])
	}
}

// signedBytes needs no sorting or escaping: the names are fixed, and the values
// have passed patterns that admit no special character.
func (c *Claim) signedBytes(metadata []byte) []byte {
	const fixed = 224 // names, punctuation and the two hashes
	out := make([]byte, 0, fixed+len(c.domain)+len(c.typ)+len(c.timestamp)+len(metadata))
	out = append(append(append(out, `{"domain":"`...), c.domain...), '"')
	out = appendMember(out, "keyFingerprint", c.fingerprint)
	if metadata != nil {
		out = append(append(out, `,"metadata":`...), metadata...)
	}
	out = append(out, `,"mir":1`...)
	out = appendMember(out, "subject", c.subject)
	out = appendMember(out, "timestamp", c.timestamp)
	return append(appendMember(out, "type", c.typ), '}')
}

func appendMember(out []byte, name, value string) []byte {
	out = append(append(append(out, `,"`...), name...), `":"`...)
	return append(append(out, value...), '"')
}

// strictBase64 refuses spare bits, which would give one claim 16 sigHash values.
var strictBase64 = base64.RawURLEncoding.Strict()
