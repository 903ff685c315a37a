package e2e

import (
	"bytes"
	"os/exec"
	"strings"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestWhatIsDeletedDuringABackupLeavesTheFilesAfterIt(t *testing.T) {
	t.Parallel()
	i := start(t, settings{})
	inFiles := func(content string) bool {
		for _, name := range []string{database.FileName, database.FileName + "-wal"} {
			// Another process reads them: to close a file here would drop this one's SQLite locks.
			command := exec.Command("cat", i.path("mir-keyd-data", name))
			if bytes.Contains(Must(command.Output())(t), []byte(content)) {
				return true
			}
		}
		return false
	}
	backup := OpenDatabase(t, database.Options{Dir: i.path("mir-keyd-data")})
	// during runs a deletion beside a reader. The deletion returns what must then leave the files.
	during := func(what string, deletion func(database.Querier) string) {
		var content string
		OK(t, backup.Snapshot(t.Context(), func(q database.Querier) error {
			Must(database.Value[int](t.Context(), q, "SELECT COUNT(*) FROM claims"))(t)
			content = deletion(q)
			Equal(t, what+" is kept for the reader", inFiles(content), true)
			return nil
		}))
		Eventually(t, what+" has gone", func() bool { return !backup.ScrubPending() && !inFiles(content) })
	}
	sealed := func(q database.Querier, name string) string {
		return Must(database.Value[string](t.Context(), q, "SELECT sealed FROM secrets WHERE name = ?", name))(t)
	}

	free := i.sign(event).want(201).record().ClaimID
	Equal(t, "pending with no reader", strings.Contains(i.ok("erase", free, "--reason", "asked"), "pending"), false)
	id := i.sign(eventWith(`"metadata":{"name":"to be erased"}`)).want(201).record().ClaimID
	during("an erased claim", func(database.Querier) string {
		Contains(t, i.ok("erase", id, "--reason", "asked"), "pending")
		again := i.ok("erase", id, "--reason", "asked", "--json")
		Equal(t, "scrubPending", decode[struct{ ScrubPending bool }](t, again).ScrubPending, true)
		return "to be erased"
	})
	during("a secret under the old master key", func(q database.Querier) string {
		i.ok("master-key", "rotate")
		return sealed(q, "idempotency")
	})
	during("a revoked private key", func(q database.Querier) string {
		fingerprint := i.activeKey().Fingerprint
		i.ok("revoke", fingerprint, "--yes")
		return sealed(q, "key/shop.test/"+fingerprint)
	})
}
