package database_test

import (
	"database/sql"
	"errors"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

const (
	addErasure  = "INSERT INTO erasures (seq, at, reason) VALUES (1, 0, '')"
	stopWriters = "-- mir-keyd: stop older writers\nSELECT 1"
)

func TestAnOpenDatabaseStopsWritingOnceItsSchemaIsNewer(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		running := OpenDatabase(t, options)
		Must(running.Exec(t.Context(), addErasure))(t)
		const migrate = "INSERT INTO schema_versions (version_id, is_applied) VALUES (999, TRUE)"
		Must(OpenDatabase(t, options).Exec(t.Context(), migrate))(t)
		_, err := running.Exec(t.Context(), "DELETE FROM erasures")
		Fails(t, err, "schema 999", "upgrade mir-keyd")
	})
}

func TestStoppingOlderWritersLetsThisOneWrite(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		OK(t, OpenDatabase(t, options).AdvanceBy(t.Context(), stopWriters))
		Equal(t, "rows added", Must(OpenDatabase(t, options).Exec(t.Context(), addErasure))(t), 1)
	})
}

func TestOlderWritersAreStoppedAtATableThatIsRebuiltLater(t *testing.T) {
	url := PostgresURL(t)
	const rebuild = "DROP TABLE erasures;\nCREATE TABLE erasures (seq BIGINT, at BIGINT, reason TEXT);"
	OK(t, OpenDatabase(t, database.Options{URL: url}).AdvanceBy(t.Context(), stopWriters, rebuild))
	older := Must(sql.Open("pgx", url))(t)
	defer older.Close()
	for _, write := range []string{addErasure, "UPDATE erasures SET at = 1", "DELETE FROM erasures"} {
		_, err := older.Exec(write)
		Fails(t, err, "newer schema", "upgrade mir-keyd")
	}
}

func TestAFailedMigrationLeavesNoStepBehind(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		db := OpenDatabase(t, options)
		Fails(t, db.AdvanceBy(t.Context(), addErasure, "DROP TABLE absent"), "migrating to schema")
		Equal(t, "rows", Must(database.Value[int](t.Context(), db, "SELECT COUNT(*) FROM erasures"))(t), 0)
	})
}

func TestOlderRowsAreLoadedUnderTheirOwnSchemaOrNotAtAll(t *testing.T) {
	const script = `CREATE TABLE reasons (text TEXT);
INSERT INTO reasons SELECT UPPER(reason) FROM erasures;
DROP TABLE erasures;`
	older := database.Rows{
		Table:   "erasures",
		Columns: []string{"seq", "at", "reason"},
		Values:  []any{int64(1), int64(0), "asked"},
	}
	newer := database.Rows{Table: "reasons", Columns: []string{"text"}, Values: []any{"early"}}
	EachEngine(t, func(t *testing.T, options database.Options) {
		db := OpenDatabase(t, options)
		OK(t, db.AdvanceBy(t.Context(), script))
		load := func(rows database.Rows, failure error) error {
			return db.LoadBefore(t.Context(), script, func(add func(database.Rows) error) error {
				return errors.Join(add(rows), failure)
			})
		}
		reason := func() string {
			return Must(database.Value[string](t.Context(), db, "SELECT text FROM reasons"))(t)
		}
		Fails(t, load(older, errors.New("cut short")), "cut short")
		Fails(t, load(newer, nil), "malformed")
		Equal(t, "the reason after failures", reason(), "")
		OK(t, load(older, nil))
		Equal(t, "the reason", reason(), "ASKED")
	})
}

func TestLoadingNeverReplacesAnInstallation(t *testing.T) {
	db := OpenDatabase(t, database.Options{Dir: t.TempDir()})
	Must(db.Exec(t.Context(), "INSERT INTO secrets (name, sealed, modified) VALUES ('check', ?, 0)", []byte{1}))(t)
	err := db.LoadBefore(t.Context(), "SELECT 1", func(func(database.Rows) error) error { return nil })
	Equal(t, "refused", errors.Is(err, database.ErrNotEmpty), true)
}

func TestAMigrationHasNoPlaceholders(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		db := OpenDatabase(t, options)
		OK(t, db.AdvanceBy(t.Context(), "INSERT INTO forwards (url, sent, failure) VALUES ('/?a=1', 0, '')"))
		Equal(t, "the text", Must(database.Value[string](t.Context(), db, "SELECT url FROM forwards"))(t), "/?a=1")
	})
}

func TestOnlyAMigrationOutlastsTheStatementTimeout(t *testing.T) {
	db := OpenDatabase(t, database.Options{URL: PostgresURL(t) + "&statement_timeout=1000"})
	const slow = "SELECT pg_sleep(1.2)"
	OK(t, db.AdvanceBy(t.Context(), slow))
	_, err := db.Exec(t.Context(), slow)
	Fails(t, err, "statement timeout")
}

func TestOlderWritersAreStoppedAtATableThatTakesAnothersName(t *testing.T) {
	db := OpenDatabase(t, database.Options{Dir: t.TempDir()})
	const replace = "ALTER TABLE blocks RENAME TO old_blocks;\nCREATE TABLE blocks (block BIGINT);"
	OK(t, db.AdvanceBy(t.Context(), stopWriters))
	OK(t, db.AdvanceBy(t.Context(), stopWriters, replace))
	const count = "SELECT COUNT(*) FROM sqlite_master WHERE type = 'trigger' AND tbl_name = ?"
	for _, table := range []string{"blocks", "old_blocks"} {
		Equal(t, "triggers on "+table, Must(database.Value[int](t.Context(), db, count, table))(t), 3)
	}
}

func TestAnInstallationIsNotHiddenByASchemaEarlierInTheSearchPath(t *testing.T) {
	url := PostgresURL(t)
	// The default search path starts with the role's name, once such a schema exists.
	Must(OpenDatabase(t, database.Options{URL: url}).Exec(t.Context(), "CREATE SCHEMA AUTHORIZATION CURRENT_USER"))(t)
	_, err := database.Open(t.Context(), database.Options{URL: url})
	Fails(t, err, `schema "public"`, "search_path")

	OpenDatabase(t, database.Options{URL: url + "&search_path=public"})
	OpenDatabase(t, database.Options{URL: url + "&search_path=mir"})
	OpenDatabase(t, database.Options{URL: url}) // each schema now has its own
}
