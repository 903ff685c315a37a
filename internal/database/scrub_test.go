package database_test

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

const doomed = "text to be scrubbed"

func inFiles(t *testing.T, dir string) bool {
	for _, suffix := range []string{"", "-wal"} {
		content := Must(os.ReadFile(filepath.Join(dir, database.FileName+suffix)))(t)
		if bytes.Contains(content, []byte(doomed)) {
			return true
		}
	}
	return false
}

// addAndDelete leaves deleted text in the files, as a process would that ended before it could scrub.
func addAndDelete(t *testing.T, db *database.DB) {
	Must(db.Exec(t.Context(), "INSERT INTO erasures VALUES (1, 0, ?)", doomed))(t)
	OK(t, db.Write(t.Context(), func(tx *database.Tx) error {
		OK(t, tx.NeedScrub(t.Context()))
		return tx.Exec(t.Context(), "DELETE FROM erasures")
	}))
}

func TestAScrubThatAReaderBlocksIsDoneByAnotherProcess(t *testing.T) {
	t.Parallel()
	options := database.Options{Dir: t.TempDir()}
	daemon := OpenDatabase(t, options)
	OK(t, daemon.Snapshot(t.Context(), func(q database.Querier) error {
		text(t, q, "SELECT COUNT(*) FROM erasures")
		command := Must(database.Open(t.Context(), options))(t)
		addAndDelete(t, command)
		command.Scrub()
		Equal(t, "pending", command.ScrubPending(), true)
		return command.Close()
	}))
	Eventually(t, "it is scrubbed", func() bool { return !daemon.ScrubPending() })
	Equal(t, "in the files", inFiles(t, options.Dir), false)
}

func TestAProcessScrubsAsItEnds(t *testing.T) {
	options := database.Options{Dir: t.TempDir()}
	other := OpenDatabase(t, options) // or else SQLite itself would remove the log
	command := Must(database.Open(t.Context(), options))(t)
	addAndDelete(t, command)
	OK(t, command.Close())
	Equal(t, "pending", other.ScrubPending(), false)
	Equal(t, "in the files", inFiles(t, options.Dir), false)
}
