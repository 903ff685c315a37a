// Package testbed starts, on loopback, the peers that tests run against, and
// stops them when the test ends.
package testbed

import (
	"cmp"
	"crypto/ed25519"
	"crypto/sha256"
	"strings"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
)

// Subject is the subject of an [Issuer]'s claims, unless a test sets another.
var Subject = strings.Repeat("5a", 32)

// Issuer signs as some domain would, with a key made from a name.
type Issuer struct {
	Domain  string
	Key     claim.Key
	Private ed25519.PrivateKey
}

// NewIssuer returns the same key for the same names.
func NewIssuer(domain, keyName string) Issuer {
	seed := sha256.Sum256([]byte(domain + keyName))
	private := ed25519.NewKeyFromSeed(seed[:])
	created := time.Date(2020, 1, 1, 0, 0, 0, 0, time.UTC)
	return Issuer{domain, claim.Key{Public: claim.PublicKey(private[ed25519.SeedSize:]), Created: created}, private}
}

// Sign signs event, filling in the members that it leaves empty.
func (i Issuer) Sign(t testing.TB, event claim.Event) *claim.Claim {
	t.Helper()
	event.Domain = cmp.Or(event.Domain, i.Domain)
	event.Type = cmp.Or(event.Type, "mir.transaction.completed")
	event.Subject = cmp.Or(event.Subject, Subject)
	event.Time = cmp.Or(event.Time, time.Now())
	return Must(claim.Sign(event, i.Private))(t)
}

// Document returns a mir.json with the issuers' keys.
func Document(issuers ...Issuer) []byte {
	var doc claim.Document
	for _, issuer := range issuers {
		doc.Keys = append(doc.Keys, issuer.Key)
	}
	return doc.JSON()
}
