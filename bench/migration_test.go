package bench

import (
	"bytes"
	"database/sql"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/node"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/registry"
)

// upgrade is the daemon at work on a released database.
type upgrade struct {
	*daemon
	// db is connected only during a query, so that it holds up no recovery or checkpoint.
	db *sql.DB
	// files is the folder of the database's files.
	files string

	took     time.Duration
	peakDisk int64
	peakMB   float64
}

// runUntil starts the daemon, and watches it until something holds.
func (u *upgrade) runUntil(done func() bool) {
	u.process = StartProcess(u.b, u.command("serve"))
	started := time.Now()
	for finished := false; !finished; time.Sleep(20 * time.Millisecond) {
		finished = done()
		u.peakDisk = max(u.peakDisk, bytesIn(u.files))
		used := u.megabytes("VmHWM")
		if used == 0 {
			u.b.Fatal("the daemon has ended")
		}
		u.peakMB = max(u.peakMB, used)
	}
	u.took += time.Since(started)
}

// number is 0 while a query fails, as it does before its table exists.
func (u *upgrade) number(query string) (n int) {
	_ = u.db.QueryRow(query).Scan(&n)
	return n
}

func (u *upgrade) indexed() int {
	return u.number("SELECT MAX(last_row) FROM index_runs WHERE name = 'ids' AND state = 'live'")
}

func (u *upgrade) kill() {
	u.process.Stop(syscall.SIGKILL)
	schema := u.number("SELECT MAX(version_id) FROM schema_versions")
	show(u.b, "killed", "after %v, at schema %d with %d claims indexed", u.took.Round(time.Millisecond), schema, u.indexed())
}

// The time is that of all three starts. On PostgreSQL the disk is the whole cluster's, and the memory the daemon's.
func BenchmarkMigration(b *testing.B) {
	eachEngine(b, func(b *testing.B, newDatabase func() string) {
		d := newDaemon(b, newDatabase(), 1, "")
		settings := string(Must(os.ReadFile(filepath.Join(d.dir, "mir-keyd.toml")))(b))
		WriteFile(b, d.dir, "mir-keyd.toml", strings.Replace(settings, `"warn"`, `"info"`, 1))
		size := largeSizeOn(d.database)
		if size < smallSize {
			b.Fatalf("it needs at least %d claims", smallSize)
		}
		var old *released
		making := timed(func() { old = makeReleased(d, size) })

		u := &upgrade{daemon: d, db: old.db, files: d.dataDir()}
		if old.postgres {
			OK(b, u.db.QueryRow("SHOW data_directory").Scan(&u.files))
		} else {
			OK(b, u.db.Close())
			u.db = Must(sql.Open("sqlite", filepath.Join(u.files, database.FileName)))(b)
		}
		defer u.db.Close()
		u.db.SetMaxIdleConns(0)
		before := bytesIn(u.files)
		show(b, "released database", "%d claims and %d idempotency keys in %d MB; made in %v",
			size, size/claimsPerKey, before/1e6, making.Round(time.Second))

		// First while the tables change, and then while the claims are indexed.
		u.runUntil(func() bool {
			return strings.Contains(d.process.Output(), node.Migrating) && bytesIn(u.files) > before+before/100 ||
				strings.Contains(d.process.Output(), "indexing claims")
		})
		u.kill()
		var changed time.Duration
		started := time.Now()
		u.runUntil(func() bool {
			if changed == 0 && strings.Contains(d.process.Output(), "indexing claims") {
				changed = time.Since(started)
			}
			return changed > 0 && u.indexed() > size/4
		})
		u.kill()
		u.runUntil(func() bool { return strings.Contains(d.process.Output(), fmt.Sprintf("done=%d ", size)) })

		show(b, "migration", "%v, of which %v changed the tables", u.took.Round(time.Millisecond), changed.Round(time.Millisecond))
		show(b, "memory, peak", "%.0f MB", u.peakMB)
		show(b, "disk, peak", "%d MB more than before", (u.peakDisk-before)/1e6)
		u.findSamples(old, size)
		d.process.Stop(syscall.SIGTERM)
		show(b, "disk, afterwards", "%d MB", bytesIn(u.files)/1e6)
	})
}

// findSamples looks for each by ID and by subject, and holds its proof against the root from before.
func (u *upgrade) findSamples(old *released, size int) {
	b := u.b
	var answer bytes.Buffer
	get := func(path string) []byte {
		OK(b, fetch("http://"+u.public+"/v1/claims"+path, "", nil, &answer))
		return answer.Bytes()
	}
	for _, c := range old.samples {
		Equal(b, "times found by ID", bytes.Count(get("/"+c.ID()), c.JSON()), 1)
		around := "&after=" + c.Time().Add(-time.Second).Format(time.RFC3339) + "&order=timestamp:asc"
		Equal(b, "times found by subject", bytes.Count(get("?subject="+c.Subject()+around), c.JSON()), 1)
		var proof registry.Proof
		OK(b, json.Unmarshal(get("/"+c.ID()+"/proof"), &proof))
		OK(b, tlog.CheckRecord(proof.Hashes, int64(size), old.root(), proof.Index, tlog.RecordHash(proof.Leaf)))
	}
	show(b, "found by ID and subject, and proved", "%d of %[1]d samples", len(old.samples))
}
