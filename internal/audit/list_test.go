package audit_test

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/audit"
	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestMain(m *testing.M) { os.Exit(Run(m)) }

func list(t *testing.T, db *database.DB, filter audit.Filter) (entries []audit.Entry) {
	OK(t, audit.Each(t.Context(), db, filter, func(e audit.Entry) error {
		entries = append(entries, e)
		return nil
	}))
	return entries
}

func TestTheListIsWholeAcrossPagesAndFilters(t *testing.T) {
	t.Parallel()
	EachEngine(t, func(t *testing.T, options database.Options) {
		db := OpenDatabase(t, options)
		start := time.Now()
		OK(t, db.Write(t.Context(), func(tx *database.Tx) error {
			for i := range 600 { // a page ends among entries of one instant
				change := audit.Change{Action: "a.b", Domain: []string{"", "a.test", "b.test"}[i%3]}
				Must(audit.Note(t.Context(), tx, start.Add(time.Duration(i/300)*time.Hour), change))(t)
			}
			return nil
		}))
		all := list(t, db, audit.Filter{})
		Equal(t, "entries", len(all), 600)
		for i, e := range all {
			Equal(t, "number", e.ID, int64(i+1))
		}
		Equal(t, "of a domain, and of all", len(list(t, db, audit.Filter{Domain: "a.test"})), 400)
		Equal(t, "since", len(list(t, db, audit.Filter{Since: start.Add(time.Hour)})), 300)
	})
}

func TestWhatIsOlderThanTheListIsInItOnce(t *testing.T) {
	t.Parallel()
	EachEngine(t, func(t *testing.T, options database.Options) {
		db := OpenDatabase(t, options)
		old := func(add func(database.Rows) error) error {
			OK(t, add(database.Rows{Table: "erasures", Columns: []string{"seq", "at", "reason"}, Values: []any{7, 25, "u-1"}}))
			return add(database.Rows{
				Table:   "key_events",
				Columns: []string{"id", "domain", "at", "fingerprint", "event", "detail"},
				Values: []any{
					1, "a.test", 10, "f1", "created", "",
					2, "a.test", 20, "f1", "seen", "",
					3, "a.test", 30, "f1", "retiring", "why",
					4, "a.test", 30, "f2", "activated", "",
				},
			})
		}
		OK(t, db.Write(t.Context(), func(tx *database.Tx) error { return db.Load(t.Context(), tx, 2, old) }))

		var lines []string
		for _, e := range list(t, OpenDatabase(t, options), audit.Filter{}) {
			lines = append(lines, fmt.Sprint(e.ID, " ", e.User, " ", e.Change))
		}
		Equal(t, "entries", strings.Join(lines, "\n"), `1 unknown {key.created a.test f1}
2 unknown {claims.erased  1 claim, number 7 in the ledger}
3 unknown {key.rotated a.test f1: why}
4 unknown {key.activated a.test f2}`)
	})
}
