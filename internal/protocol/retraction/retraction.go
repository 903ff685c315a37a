// Package retraction says when one claim takes back another, or stands in for it. It does no I/O, so that a
// registry and a reader who distrusts it apply the same rules.
package retraction

import (
	"crypto/sha256"
	"encoding/hex"
	"strings"

	"github.com/go-json-experiment/json"

	"github.com/mir-keyd/mir-keyd/claim"
)

// Suffix follows the domain in the type of its retractions.
const Suffix = ":claim.retracted"

// Type returns the type of a domain's retractions.
func Type(domain string) string { return strings.ToLower(domain) + Suffix }

// IsType reports whether a type is that of a domain's own retractions.
func IsType(domain, claimType string) bool {
	owner, found := strings.CutSuffix(claimType, Suffix)
	return found && strings.EqualFold(owner, domain)
}

// Notice is what a retraction says.
type Notice struct {
	// SigHash names the claim that is taken back.
	SigHash [sha256.Size]byte
	Reason  string
}

type metadata struct {
	Reason  string `json:"reason"`
	SigHash string `json:"sigHash"`
}

// Metadata returns the metadata of a retraction. It fails for a reason that is not UTF-8.
func (n Notice) Metadata() ([]byte, error) {
	return json.Marshal(metadata{Reason: n.Reason, SigHash: hex.EncodeToString(n.SigHash[:])})
}

// ParseMetadata reports false for metadata that names no claim.
func ParseMetadata(text []byte) (Notice, bool) {
	var m metadata
	if err := json.Unmarshal(text, &m); err != nil {
		return Notice{}, false
	}
	hash, err := hex.DecodeString(m.SigHash)
	if err != nil || len(hash) != sha256.Size {
		return Notice{}, false
	}
	return Notice{SigHash: [sha256.Size]byte(hash), Reason: m.Reason}, true
}

// Read reports false for a claim that is no retraction.
func Read(c *claim.Claim) (Notice, bool) {
	if !IsType(c.Domain(), c.Type()) {
		return Notice{}, false
	}
	return ParseMetadata(c.Metadata())
}
