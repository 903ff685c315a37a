package registry

import (
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestWhatArrivesBeforeTheLockSharesTheCommit(t *testing.T) {
	t.Parallel()
	l := NewLedger(OpenDatabase(t, database.Options{Dir: t.TempDir()}), time.Now)
	late := newSubmission(numbered(t, 1, 2))
	l.queue.waiting = []*submission{late}
	l.queue.entries = 2
	group, failures := l.commitGroup(t.Context(), []*submission{newSubmission(numbered(t, 0, 1))})
	Equal(t, "submissions", len(group), 2)
	OK(t, failures[1])
	Equal(t, "the last claim", late.outcomes[1].Record.Seq, 3)
	Equal(t, "still queued", l.queue.entries, 0)
}
