package vault

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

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

// origin names the source in messages.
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

// readOrCreate returns the source's key. Only if the file is missing does it write one:
// key, or a random one for nil. A file that cannot be read is never overwritten.
func (s Source) readOrCreate(key *masterKey) (*masterKey, error) {
	existing, err := s.read()
	if !errors.Is(err, fs.ErrNotExist) {
		return existing, err
	}

	if key == nil {
		key = randomKey()
	}
	dir := filepath.Dir(s.File)
	if _, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) {
		if err := datadir.Make(dir); err != nil {
			return nil, err
		}
	}
	return key, datadir.WriteFile(s.File, key.text(), 0o600)
}

// staged is where a rotation keeps the new key until the database is resealed.
func (s Source) staged() Source { return Source{File: s.File + ".new"} }

// find returns the key that opens check, and never makes one. The staged key counts,
// since a rotation may have stopped between resealing and renaming.
func (s Source) find(check []byte) (*masterKey, error) {
	staged, err := s.staged().read()
	if err == nil && staged.opens(check) {
		return staged, nil
	}

	key, err := s.read()
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("the master key %s is missing, and the database is sealed under it; "+
			"put it back, or point master_key_file at it", s.File)
	case err != nil:
		return nil, err
	case !key.opens(check):
		return nil, fmt.Errorf("%s is not the master key of this database; "+
			"supply the one that it was sealed under", s.origin())
	}
	return key, nil
}
