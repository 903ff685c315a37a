package vault

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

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
	// Command, if set, stands in for both.
	Command *Command

	// fetched is the key, where it has been read ahead of its use.
	fetched *masterKey
}

// ErrWrongKey means that a source has a key, but not the database's.
var ErrWrongKey = errors.New("is not the master key of this database")

// Given returns a source for a key that was read from origin.
func Given(text, origin string) (Source, error) {
	key, err := parseKey(text, origin)
	return Source{fetched: key}, err
}

// Check runs the source's command, if it has one, and fails unless that prints a key.
func (s Source) Check(ctx context.Context) error {
	if s.Command == nil {
		return nil
	}
	_, err := s.Command.run(ctx)
	return err
}

// Fetch readies a source for having secrets sealed under its key, so that no transaction waits for its command.
// That runs twice, since one that makes up a key each time would lock everyone out for good.
func (s Source) Fetch(ctx context.Context) (Source, error) {
	if s.Command == nil || s.fetched != nil {
		return s, nil
	}
	first, err := s.Command.run(ctx)
	if err != nil {
		return s, err
	}
	second, err := s.Command.run(ctx)
	if err != nil {
		return s, err
	}
	if !first.equal(second) {
		return s, fmt.Errorf("%v prints another key each time; store one key, and have it print that", s.Command)
	}
	s.fetched = first
	return s, nil
}

func (s Source) equal(other Source) bool {
	if s.Command == nil || other.Command == nil {
		return s == other
	}
	return slices.Equal(s.Command.Args, other.Command.Args)
}

// origin names the source in messages.
func (s Source) origin() string {
	switch {
	case s.Command != nil:
		return "the key from " + s.Command.String()
	case s.fetched != nil:
		return "the key that was given"
	case s.Text != "":
		return "$" + KeyVariable
	}
	return s.File
}

// read never runs a command: [Source.Fetch] has done that.
func (s Source) read() (*masterKey, error) {
	switch {
	case s.fetched != nil:
		return s.fetched, nil
	case s.Command != nil:
		return nil, fmt.Errorf("%v has not been run", s.Command)
	case s.Text != "":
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

const wrongCommand = `%s %w; after a rotation, have it print the new key; ` +
	`to change keys, go back to the old one and run "mir-keyd master-key rotate --new-key-command COMMAND"`

// find returns the key that opens check, and never makes one. The staged key counts,
// since a rotation may have stopped between resealing and renaming.
func (s Source) find(ctx context.Context, check []byte) (*masterKey, error) {
	if s.fetched != nil && s.fetched.opens(check) {
		return s.fetched, nil
	}
	if s.Command != nil {
		key, err := s.Command.run(ctx)
		if err == nil && !key.opens(check) {
			return nil, fmt.Errorf(wrongCommand, s.origin(), ErrWrongKey)
		}
		return key, err
	}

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
		return nil, fmt.Errorf("%s %w; supply the one that it was sealed under", s.origin(), ErrWrongKey)
	}
	return key, nil
}
