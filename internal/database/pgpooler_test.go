package database_test

import (
	"fmt"
	"net/url"
	"strings"
	"sync"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func open(t *testing.T, address string) *database.DB {
	return OpenDatabase(t, database.Options{URL: address})
}

func refusal(t *testing.T, address string) error {
	db, err := database.Open(t.Context(), database.Options{URL: address})
	if err == nil {
		OK(t, db.Close())
	}
	return err
}

func text(t *testing.T, q database.Querier, query string) string {
	t.Helper()
	return Must(database.Value[string](t.Context(), q, query))(t)
}

func TestSettingsInTheURLHoldWithAndWithoutPgBouncer(t *testing.T) {
	t.Parallel()
	direct := PostgresURL(t)
	Must(open(t, direct).Exec(t.Context(), `CREATE SCHEMA own; CREATE SCHEMA "Our Own"`))(t)
	options := func(text string) string {
		return "&options=" + strings.ReplaceAll(url.QueryEscape(text), "+", "%20")
	}
	for _, address := range []string{direct, StartPgBouncer(t, direct).URL} {
		for params, want := range map[string]string{
			"":                                           "public 4MB off",
			"&search_path=OWN,public&work_mem=5MB":       "own 5MB off",
			options("-csearch_path=own"):                 "own 4MB off",
			options(`-c search_path="Our\ Own"`):         "Our Own 4MB off",
			options(" --work-mem=6MB  -c jit=on"):        "public 6MB off",
			options("-c work_mem=6MB") + "&work_mem=7MB": "public 7MB off",
		} {
			t.Run(params, func(t *testing.T) {
				if strings.Contains(params, "OWN") { // the installation in public would be hidden until own has one
					OK(t, refusal(t, address+"&search_path=own"))
				}
				const query = `SELECT concat_ws(' ', current_schema(),
					current_setting('work_mem'), current_setting('jit'))`
				Equal(t, "settings", text(t, open(t, address+params), query), want)
			})
		}
	}
	Fails(t, refusal(t, direct+"&work_mme=1MB"), "work_mme")
	// What is no setting, or cannot be set later, still goes with the startup message.
	kept := open(t, direct+options("-e -c log_connections=on"))
	Equal(t, "date style", text(t, kept, "SHOW datestyle"), "ISO, DMY")
}

func TestThreeBusyProcessesFitInAStockPool(t *testing.T) {
	t.Parallel()
	address := StartPgBouncer(t, PostgresURL(t)).URL
	for process := range 3 {
		db := open(t, address)
		for n := range 30 {
			t.Cleanup(Must(db.TryLock(t.Context(), fmt.Sprint(process, " ", n)))(t).Release)
		}
		var readers sync.WaitGroup
		for range 12 {
			readers.Go(func() {
				if _, err := database.Value[string](t.Context(), db, "SELECT pg_sleep(0.05)"); err != nil {
					t.Error(err)
				}
			})
		}
		readers.Wait()
		Must(db.Exec(t.Context(), "DELETE FROM erasures"))(t)
	}
}

func TestAPoolerThatSharesSessionsIsRefusedAndLeftClean(t *testing.T) {
	t.Parallel()
	direct := PostgresURL(t)
	for _, settings := range []string{
		"pool_mode = transaction",
		"pool_mode = transaction\ndefault_pool_size = 1",
		"pool_mode = transaction\nserver_round_robin = 1",
		"pool_mode = statement",
	} {
		address := StartPgBouncer(t, direct, settings).URL
		other := connect(t, address)
		if strings.Contains(settings, "round_robin") { // two transactions at once leave two idle backends
			second := connect(t, address)
			run(t, other, "BEGIN")
			run(t, second, "SELECT 1")
			run(t, other, "COMMIT")
		}
		Fails(t, refusal(t, address+"&work_mem=5MB"), "transaction mode", "statement mode", "pool_mode = session")
		const left = `SELECT current_setting('work_mem'), COUNT(*) FROM pg_locks JOIN pg_database d ON d.oid = database
			WHERE locktype = 'advisory' AND datname = current_database()`
		Equal(t, "left behind", run(t, other, left), "4MB 0")
	}
}

func TestAFullPoolIsNamed(t *testing.T) {
	t.Parallel()
	address := StartPgBouncer(t, PostgresURL(t), "default_pool_size = 1").URL
	Fails(t, refusal(t, address+"&connect_timeout=2"), "default_pool_size")
}
