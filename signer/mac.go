package signer

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"hash"
	"sync"
)

// macs keeps HMACs for use again, since setting one up costs more than a short message does.
type macs struct{ idle sync.Pool }

type keyedMAC struct {
	hash.Hash
	secret []byte
	// buffer spares the allocations that passing bytes to an interface would cause.
	buffer []byte
}

// sum returns the HMAC-SHA256 of the parts, joined.
func (m *macs) sum(secret []byte, parts ...string) [sha256.Size]byte {
	mac, _ := m.idle.Get().(*keyedMAC)
	if mac == nil || !bytes.Equal(mac.secret, secret) {
		mac = &keyedMAC{Hash: hmac.New(sha256.New, secret), secret: bytes.Clone(secret)}
	}
	defer m.idle.Put(mac)

	mac.buffer = mac.buffer[:0]
	for _, part := range parts {
		mac.buffer = append(mac.buffer, part...)
	}
	mac.Reset()
	mac.Write(mac.buffer)
	mac.buffer = mac.Sum(mac.buffer[:0])
	return [sha256.Size]byte(mac.buffer)
}
