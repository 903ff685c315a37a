package fastverify

import (
	"crypto/ed25519"
	"sync/atomic"

	lru "github.com/hashicorp/golang-lru/v2"
)

const (
	// A table costs as much as some fifty plain checks, so even keys that are
	// pushed out at once slow checking by a quarter at most.
	usesBeforeTable = 200
	maxTables       = 16
	maxCounted      = 1024
)

// Keys gives a table to the few keys that are used most. It is safe for concurrent use.
type Keys struct {
	hot  *lru.Cache[[ed25519.PublicKeySize]byte, *key]
	uses *lru.Cache[[ed25519.PublicKeySize]byte, *atomic.Int32]
}

// NewKeys returns a set in which no key is hot.
func NewKeys() *Keys {
	hot, _ := lru.New[[ed25519.PublicKeySize]byte, *key](maxTables) // fails only for a size of 0
	uses, _ := lru.New[[ed25519.PublicKeySize]byte, *atomic.Int32](maxCounted)
	return &Keys{hot: hot, uses: uses}
}

// Verify is [ed25519.Verify].
func (k *Keys) Verify(public [ed25519.PublicKeySize]byte, message, sig []byte) bool {
	if hot, found := k.hot.Get(public); found {
		return hot.verify(message, sig)
	}
	if !ed25519.Verify(public[:], message, sig) {
		return false // and not counted, so forgeries build no table
	}
	if uses, found := k.uses.Get(public); !found {
		k.uses.Add(public, new(atomic.Int32))
	} else if uses.Add(1) == usesBeforeTable {
		k.hot.Add(public, newKey(public)) // it has verified, so it is a point
		k.uses.Remove(public)
	}
	return true
}
