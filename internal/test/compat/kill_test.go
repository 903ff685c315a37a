//go:build compat

package compat

import (
	"crypto/sha256"
	"database/sql"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// Each kill comes later in the migration than the one before, until one comes too late.
func TestAKilledMigrationLosesNothing(t *testing.T) {
	eachUpgrade(t, func(t *testing.T, u upgrade) {
		l := newLegacy(t, u)
		before := l.contents()
		oldSchema := l.schema()
		l.program = u.to.program(t)
		kills := 0
		for delay := time.Duration(0); ; delay = 2*delay + 10*time.Millisecond {
			wasWriting := l.killWhileWriting(delay)
			if l.schema() != oldSchema || !u.migrates(t) {
				break
			}
			Equal(t, "the upgrade began to write", wasWriting, true)
			after := l.contents()
			Equal(t, "tables after a kill", len(after), len(before))
			for table, digest := range before {
				Equal(t, "table "+table+" after a kill", after[table], digest)
			}
			kills++
		}
		t.Logf("%d kills fell inside the migration", kills)
		if u.to.name == trial(t).name {
			Equal(t, "a kill fell well inside the slow migration", kills >= 2, true)
		}
		l.checkUpgraded()
	})
}

func (i *install) schema() string {
	return i.query("SELECT MAX(version_id) FROM schema_versions")[0][0]
}

// contents returns a digest of each table.
func (i *install) contents() map[string]string {
	digests := map[string]string{}
	for _, column := range i.columns() {
		table := column[0]
		if digests[table] != "" {
			continue
		}
		var rows []string
		for _, row := range i.query("SELECT * FROM " + table) {
			rows = append(rows, fmt.Sprintf("%q", row))
		}
		slices.Sort(rows)
		digests[table] = fmt.Sprintf("%d rows, %.6x", len(rows), sha256.Sum256([]byte(strings.Join(rows, "\n"))))
	}
	return digests
}

// killWhileWriting opens the installation with a command, and kills that a delay after it begins to write.
// It reports whether it saw the command write.
func (i *install) killWhileWriting(delay time.Duration) (wasWriting bool) {
	db := i.connect()
	defer db.Close()
	db.SetMaxOpenConns(1)
	process := StartProcess(i.t, i.command("token", "list"))
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		wasWriting = i.someoneWrites(db)
		hasEnded := strings.Contains(process.Output(), "NAME") || strings.Contains(process.Output(), "mir-keyd:")
		if wasWriting || hasEnded {
			break
		}
	}
	time.Sleep(delay)
	if code := process.Stop(syscall.SIGKILL); code > 0 {
		i.t.Fatalf("the upgrade failed: %s", process.Output())
	}
	// PostgreSQL finishes the statement before it notices.
	Eventually(i.t, "the transaction has ended", func() bool { return !i.someoneWrites(db) })
	return wasWriting
}

func (i *install) someoneWrites(db *sql.DB) (writes bool) {
	if i.database == "" {
		_, err := db.Exec("BEGIN IMMEDIATE; ROLLBACK")
		return err != nil
	}
	const query = `SELECT COUNT(backend_xid) > 0 FROM pg_stat_activity
		WHERE datname = current_database() AND backend_type = 'client backend'`
	OK(i.t, db.QueryRow(query).Scan(&writes))
	return writes
}
