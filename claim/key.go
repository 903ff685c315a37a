package claim

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"strings"
	"time"

	"filippo.io/edwards25519"
)

// PublicKey is a raw Ed25519 public key. As text it is unpadded base64url.
type PublicKey [ed25519.PublicKeySize]byte

// Key is a published key. Keys from DNS have no dates.
type Key struct {
	Public  PublicKey
	Created time.Time // zero if unknown
	Expires time.Time // zero if it does not expire
}

var toBase64URL = strings.NewReplacer("+", "-", "/", "_", "=", "")

// ParsePublicKey reads base64url, or the padded standard base64 of earlier
// drafts. It refuses small-order points, under which anyone can sign.
func ParsePublicKey(s string) (PublicKey, error) {
	raw, err := strictBase64.DecodeString(toBase64URL.Replace(s))
	if err != nil || len(raw) != ed25519.PublicKeySize {
		return PublicKey{}, errors.New("pub is not 32 bytes of base64url")
	}
	point, err := new(edwards25519.Point).SetBytes(raw)
	if err != nil {
		return PublicKey{}, errors.New("pub is not a point on the Ed25519 curve")
	}
	if point.MultByCofactor(point).Equal(edwards25519.NewIdentityPoint()) == 1 {
		return PublicKey{}, errors.New("pub is a small-order point, under which anyone can sign")
	}
	return PublicKey(raw), nil
}

func (p PublicKey) String() string { return strictBase64.EncodeToString(p[:]) }

// MarshalText implements [encoding.TextMarshaler].
func (p PublicKey) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler] with [ParsePublicKey].
func (p *PublicKey) UnmarshalText(text []byte) (err error) {
	*p, err = ParsePublicKey(string(text))
	return err
}

// Fingerprint returns the hex SHA-256 of the key.
func (p PublicKey) Fingerprint() string {
	return hexOf(sha256.Sum256(p[:]))
}

// hexOf allocates once, where [hex.EncodeToString] does twice.
func hexOf(sum [sha256.Size]byte) string {
	var digits [2 * sha256.Size]byte
	hex.Encode(digits[:], sum[:])
	return string(digits[:])
}

// TXTLabel is the label under a domain at which its keys stand in DNS.
const TXTLabel = "_mir-key"

const txtPrefix = "mir-key="

// TXT returns the key as the value of a TXT record.
func (p PublicKey) TXT() string { return txtPrefix + p.String() }

// ParseTXT reads the joined strings of one TXT record. It reports false for a
// value that is no usable MIR key.
func ParseTXT(value string) (PublicKey, bool) {
	text, found := strings.CutPrefix(strings.TrimSpace(value), txtPrefix)
	if !found {
		return PublicKey{}, false
	}
	public, err := ParsePublicKey(text)
	return public, err == nil
}
