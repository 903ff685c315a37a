package backup

import (
	"bufio"
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"time"

	"filippo.io/age"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// A backup is an age file that holds a gob stream: a header, then chunks of rows,
// then a chunk without a table. age itself detects a file that was cut or altered.

const formatVersion = 1

// Header is what a backup holds besides rows. Fields may be added, never changed.
type Header struct {
	Format int
	Schema int64
	Taken  time.Time
	Claims int64

	MasterKey string
	LogOrigin string
	// Settings is the settings file, for a host that has lost it.
	Settings     []byte
	SettingsMode fs.FileMode
}

// Source is what a restore reads: a backup file, or a replica.
type Source struct {
	Header
	// Name is the file's path, or the replica's URL.
	Name string
	// Rows passes on every chunk of rows, and fails unless they are whole.
	Rows func(use func(database.Rows) error) error
	// Current is set for a replica, which followed the installation to its end. So it needs
	// no other source to say which keys a domain had last.
	Current bool
	// Finish, if set, is the last step of the restore's transaction. logKey is the new log's verifier key.
	Finish func(ctx context.Context, tx *database.Tx, logKey string) error
}

// Source returns the backup as a restore reads it.
func (r *Reader) Source() Source { return Source{Header: r.Header, Rows: r.each} }

// Reader is an opened backup.
type Reader struct {
	Header
	decoder *gob.Decoder
	plain   io.Reader
}

// ErrWrongKey means that none of the identities opens a backup.
var ErrWrongKey = errors.New("the backup was encrypted for another identity or passphrase")

// Open decrypts a backup's header.
func Open(file io.Reader, identities ...age.Identity) (*Reader, error) {
	plain, err := age.Decrypt(file, identities...)
	if _, wrongKey := errors.AsType[*age.NoIdentityMatchError](err); wrongKey {
		return nil, ErrWrongKey
	}
	if err != nil {
		return nil, fmt.Errorf("this is not a mir-keyd backup: %.100w", err)
	}
	buffered := bufio.NewReader(plain)
	r := &Reader{decoder: gob.NewDecoder(buffered), plain: buffered}
	if err := r.decoder.Decode(&r.Header); err != nil {
		return nil, damaged(err)
	}
	knownSchema := r.Schema >= 1 && r.Schema <= database.SchemaVersion()
	if r.Format != formatVersion || !knownSchema {
		const unknown = "the backup has format %d and schema %d, which this mir-keyd does not know; upgrade mir-keyd"
		return nil, fmt.Errorf(unknown, r.Format, r.Schema)
	}
	return r, nil
}

func damaged(err error) error { return fmt.Errorf("the backup is damaged or cut short: %w", err) }

// each passes on every chunk, and fails unless the file is whole.
func (r *Reader) each(use func(database.Rows) error) error {
	for {
		var rows database.Rows
		if err := r.decoder.Decode(&rows); err != nil {
			return damaged(err)
		}
		if rows.Table == "" {
			break
		}
		if err := use(rows); err != nil {
			return err
		}
	}
	if _, err := io.Copy(io.Discard, r.plain); err != nil {
		return damaged(err)
	}
	return nil
}
