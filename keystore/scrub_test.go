package keystore_test

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/keystore"
)

// Once a key can no longer sign, a copy of the data folder must not bring it back:
// its sealed private half is in neither the database file nor the write-ahead log.
func TestADestroyedKeyIsScrubbedFromTheSQLiteFiles(t *testing.T) {
	const active, standby = 0, 1 // positions in the ring
	later := epoch.Add(time.Hour)
	for _, test := range []struct {
		name      string
		destroy   func(*keystore.Ring)
		destroyed int
		kept      int
	}{
		{"rotation", func(r *keystore.Ring) { rotates(r, later) }, active, standby},
		{"revocation", func(r *keystore.Ring) { r.Revoke(later, later, false, r.Active()) }, active, standby},
		{"revoked standby", func(r *keystore.Ring) { r.Revoke(later, later, false, r.Standby()) }, standby, active},
	} {
		t.Run(test.name, func(t *testing.T) {
			dir := t.TempDir()
			db, _, store := open(t, database.Options{Dir: dir})
			OK(t, ensure(t, store, "", false))
			ring := Must(store.Update(t.Context(), domain, func(r *keystore.Ring) error {
				see(r, epoch, keystore.Everywhere, 0)
				r.ActivateFirst(epoch)
				return nil
			}))(t)
			destroyed := sealedPrivateHalf(t, db, ring.Keys[test.destroyed])
			kept := sealedPrivateHalf(t, db, ring.Keys[test.kept])
			Equal(t, "the key is on disk at first", inSQLiteFiles(t, dir, destroyed), true)

			Must(store.Update(t.Context(), domain, func(r *keystore.Ring) error {
				test.destroy(r)
				return nil
			}))(t)
			// The database stays open, as a daemon's does: closing it would empty the log.
			Equal(t, "the destroyed key is on disk", inSQLiteFiles(t, dir, destroyed), false)
			Equal(t, "the other key is on disk", inSQLiteFiles(t, dir, kept), true)
		})
	}
}

func sealedPrivateHalf(t *testing.T, db *database.DB, key keystore.Key) []byte {
	name := keystore.PrivateKeyPrefix + domain + "/" + key.Fingerprint
	sealed := Must(database.Value[[]byte](t.Context(), db, "SELECT sealed FROM secrets WHERE name = ?", name))(t)
	Equal(t, "the key has a private half", len(sealed) > 0, true)
	return sealed
}

func inSQLiteFiles(t *testing.T, dir string, content []byte) bool {
	for _, file := range Must(filepath.Glob(filepath.Join(dir, database.FileName+"*")))(t) {
		if bytes.Contains(Must(os.ReadFile(file))(t), content) {
			return true
		}
	}
	return false
}
