package e2e

import (
	"compress/gzip"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// testdata/format-1 is never made again: every later release must open it whole.
func TestDataOfFormat1Opens(t *testing.T) {
	t.Parallel()
	checkFixture(t, "format-1", noTrail, "restore", "--passphrase-file", "passphrase", "--keys", "mir.json", "backup.age")
}

// testdata/format-2 has a database of schema 2, and its replica.
func TestDataOfFormat2Opens(t *testing.T) {
	t.Parallel()
	checkFixture(t, "format-2", noTrail, "restore", "--identity", "identity", "--replica", "replica")
}

// testdata/format-3 has the same of schema 3, with a trail, a retraction and copies.
func TestDataOfFormat3Opens(t *testing.T) {
	t.Parallel()
	trail := []string{`"tokenId":"old-app#1","copy":true`, `"reason":"wrong"`, `"supersededBy":"claim_`}
	checkFixture(t, "format-3", trail, "restore", "--identity", "identity", "--replica", "replica")
}

var noTrail = []string{`"token":"unknown"`}

// checkFixture opens a fixture's database, and restores the same installation with a command.
func checkFixture(t *testing.T, folder string, trail []string, restore ...string) {
	saved := os.DirFS(filepath.Join(need.Root(), "internal", "test", "e2e", "testdata", folder))
	for name, prepare := range map[string]func(*install){
		"database": func(i *install) {
			file := Must(gzip.NewReader(Must(saved.Open("database.gz"))(t)))(t)
			WriteFile(t, i.dir, "mir-keyd-data/mir-keyd.db", Must(io.ReadAll(file))(t))
			WriteFile(t, i.dir, "mir-keyd-data/master.key", strings.Repeat("01", 32))
		},
		"restore": func(i *install) { i.ok(restore...) },
	} {
		i := newInstall(t, settings{})
		OK(t, os.CopyFS(i.dir, saved))
		prepare(i)
		i.token = strings.TrimSpace(i.ok("token", "create", "new"))
		records := i.serve().stored("shop.test")
		Equal(t, name+": claims", claimLines(records), string(Must(fs.ReadFile(saved, "claims.jsonl"))(t)))
		Equal(t, name+": rejections", strings.Contains(i.verdictsByDocument(claimLines(records)), "REJECT"), false)
		i.sign(event).want(201, records[0].parsed(t).Subject())
		Contains(t, i.ok("erase", "--list")+i.ok("token", "list"), "asked for", "old-app")
		Contains(t, i.ok("claims", "list", "--json", "--domain", "shop.test"), trail...)
		auditLog(t, i, records)
	}
}
