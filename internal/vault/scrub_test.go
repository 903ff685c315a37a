package vault_test

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/internal/vault"
)

// sealedOnDisk returns a function that reports whether a secret, as it is sealed now, is in SQLite's files.
func sealedOnDisk(t *testing.T, db *database.DB, source vault.Source, name string) func() bool {
	sealed := Must(database.Value[[]byte](t.Context(), db, "SELECT sealed FROM secrets WHERE name = ?", name))(t)
	pattern := filepath.Join(filepath.Dir(source.File), database.FileName+"*")
	return func() bool {
		for _, file := range Must(filepath.Glob(pattern))(t) {
			if bytes.Contains(Must(os.ReadFile(file))(t), sealed) {
				return true
			}
		}
		return false
	}
}

// A deleted secret is overwritten, even when no new row happens to take its place.
func TestADeletedSecretLeavesNothingInFreeSpace(t *testing.T) {
	db, source, v := open(t)
	onDisk := sealedOnDisk(t, db, source, "a")
	Equal(t, "on disk at first", onDisk(), true)
	OK(t, db.Write(t.Context(), func(tx *database.Tx) error { return v.Delete(t.Context(), tx, "a") }))
	db.Scrub()
	Equal(t, "on disk once it is deleted", onDisk(), false)
}

// A master key is rotated because it may have leaked, so nothing that it opens may stay on disk.
func TestRotationLeavesNothingSealedUnderTheOldMasterKey(t *testing.T) {
	db, source, v := open(t)
	onDisk := sealedOnDisk(t, db, source, "a")
	Equal(t, "on disk at first", onDisk(), true)
	OK(t, v.Rotate(t.Context(), ""))
	Equal(t, "on disk after the rotation", onDisk(), false)
	Equal(t, "the secret", string(Must(v.Get(t.Context(), db, "a"))(t)), "secret a")
}
