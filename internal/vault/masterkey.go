package vault

import (
	"bytes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"strings"

	"golang.org/x/crypto/chacha20poly1305"
)

type masterKey struct {
	raw  []byte
	aead cipher.AEAD
}

// parseKey reads hex or base64. Its error names origin, and never quotes text.
func parseKey(text, origin string) (*masterKey, error) {
	text = strings.TrimSpace(text)
	raw, err := hex.DecodeString(text)
	if err != nil {
		raw, _ = base64.StdEncoding.DecodeString(text) // the length is checked next
	}
	aead, err := chacha20poly1305.NewX(raw)
	if err != nil {
		return nil, fmt.Errorf("%s is no master key: it must hold 32 bytes in hex or base64", origin)
	}
	return &masterKey{raw: raw, aead: aead}, nil
}

func randomKey() *masterKey {
	raw, _ := RandomSecret()                        // never fails
	key, _ := parseKey(hex.EncodeToString(raw), "") // any 32 bytes will do
	return key
}

func (k *masterKey) equal(other *masterKey) bool { return bytes.Equal(k.raw, other.raw) }

func (k *masterKey) text() []byte { return []byte(hex.EncodeToString(k.raw) + "\n") }

// seal returns a box: a random nonce, then the ciphertext. It opens only under the same name.
func (k *masterKey) seal(name string, value []byte) []byte {
	nonce := make([]byte, k.aead.NonceSize())
	_, _ = rand.Read(nonce) // never fails
	return k.aead.Seal(nonce, nonce, value, []byte(name))
}

func (k *masterKey) open(name string, box []byte) ([]byte, error) {
	if n := k.aead.NonceSize(); len(box) >= n {
		nonce, ciphertext := box[:n], box[n:]
		if value, err := k.aead.Open(nil, nonce, ciphertext, []byte(name)); err == nil {
			return value, nil
		}
	}
	return nil, fmt.Errorf("the stored secret %s is damaged; restore from a backup", name)
}

// opens reports whether k is the key that sealed the check secret.
func (k *masterKey) opens(check []byte) bool {
	_, err := k.open(checkName, check)
	return err == nil
}
