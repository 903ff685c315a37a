package vault

import (
	"crypto/cipher"
	"crypto/rand"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/crypto/chacha20poly1305"

	"github.com/mir-keyd/mir-keyd/internal/system/datadir"
	"github.com/mir-keyd/mir-keyd/internal/text/textfile"
)

// KeyVariable is the environment variable that may hold the master key.
const KeyVariable = "MIR_KEYD_MASTER_KEY"

// Source says where the master key is.
type Source struct {
	File string
	// Text is the key itself, and takes precedence.
	Text string
}

type masterKey struct {
	raw  []byte
	aead cipher.AEAD
}

func parseKey(text, origin string) (*masterKey, error) {
	text = strings.TrimSpace(text)
	raw, err := hex.DecodeString(text)
	if err != nil {
		raw, _ = base64.StdEncoding.DecodeString(text)
	}
	aead, err := chacha20poly1305.NewX(raw)
	if err != nil {
		return nil, fmt.Errorf("%s is no master key: it must hold 32 bytes in hex or base64", origin)
	}
	return &masterKey{raw, aead}, nil
}

func (k *masterKey) text() []byte { return []byte(hex.EncodeToString(k.raw) + "\n") }

func (k *masterKey) seal(name string, value []byte) []byte {
	nonce := make([]byte, k.aead.NonceSize())
	_, _ = rand.Read(nonce) // never fails
	return k.aead.Seal(nonce, nonce, value, []byte(name))
}

func (k *masterKey) open(name string, box []byte) ([]byte, error) {
	if n := k.aead.NonceSize(); len(box) >= n {
		if value, err := k.aead.Open(nil, box[:n], box[n:], []byte(name)); err == nil {
			return value, nil
		}
	}
	return nil, fmt.Errorf("the stored secret %s is damaged; restore from a backup", name)
}

func (s Source) origin() string {
	if s.Text != "" {
		return "$" + KeyVariable
	}
	return s.File
}

func (s Source) read() (*masterKey, error) {
	if s.Text != "" {
		return parseKey(s.Text, s.origin())
	}
	text, err := textfile.Read(s.File)
	if err != nil {
		return nil, err
	}
	return parseKey(string(text), s.File)
}

// readOrCreate returns the source's key. If it has none, it is given key, or a random one for nil.
func (s Source) readOrCreate(key *masterKey) (*masterKey, error) {
	if key, err := s.read(); !errors.Is(err, fs.ErrNotExist) {
		return key, err
	}
	if key == nil {
		raw, _ := RandomSecret()
		key, _ = parseKey(hex.EncodeToString(raw), "") // any 32 bytes will do
	}
	if _, err := os.Stat(filepath.Dir(s.File)); errors.Is(err, fs.ErrNotExist) {
		if err := datadir.Make(filepath.Dir(s.File)); err != nil {
			return nil, err
		}
	}
	return key, datadir.WriteFile(s.File, key.text(), 0o600)
}

// staged is where a rotation keeps the new key until the database is resealed.
func (s Source) staged() Source { return Source{File: s.File + ".new"} }

// find returns the key that opens the database. The staged key counts, since a
// rotation may have stopped between resealing and renaming.
func (s Source) find(opens func(*masterKey) bool) (*masterKey, error) {
	if key, err := s.staged().read(); err == nil && opens(key) {
		return key, nil
	}
	key, err := s.read()
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("the master key %s is missing, and the database is sealed under it; "+
			"put it back, or point master_key_file at it", s.File)
	case err != nil:
		return nil, err
	case !opens(key):
		return nil, fmt.Errorf("%s is not the master key of this database; supply the one that it was sealed under", s.origin())
	}
	return key, nil
}
