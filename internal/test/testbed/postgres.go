package testbed

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/test/need"
)

// Postgres is a cluster of a test's own.
type Postgres struct {
	addr, dir string
	process   *Process
}

func newPostgres(t testing.TB) *Postgres {
	return makePostgres(t, "initdb", "-U", "mir", "-A", "trust", "-E", "UTF8", "--locale=C")
}

// makePostgres starts a cluster whose data a program makes.
func makePostgres(t testing.TB, program string, args ...string) *Postgres {
	command := exec.Command(need.Program(t, program), append(args, "-D", "data", "--no-sync")...)
	p := &Postgres{addr: FreeAddr(t), dir: Must(os.MkdirTemp("", "postgres"))(t)}
	command.Dir, command.SysProcAttr = p.dir, Unprivileged(t, p.dir)
	if output, err := command.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", program, err, output)
	}
	p.Start(t)
	return p
}

// StartPostgres returns a cluster that the test may stop and start.
func StartPostgres(t testing.TB) *Postgres {
	p := newPostgres(t)
	t.Cleanup(p.remove)
	return p
}

// Start starts the cluster again.
func (p *Postgres) Start(t testing.TB) {
	host, port, _ := net.SplitHostPort(p.addr)
	command := exec.Command(need.Program(t, "postgres"), "-D", "data", "-h", host, "-p", port, "-k", "", "-N", "200")
	if _, measuring := t.(*testing.B); !measuring { // a test stops the server, never the machine
		command.Args = append(command.Args, "-F", "-c", "full_page_writes=off")
	}
	command.Dir, command.SysProcAttr = p.dir, Unprivileged(t, p.dir)
	p.process = launch(t, command)
	p.process.Await(t, "PostgreSQL is up", func() bool { return p.run(t, "SELECT 1") == nil })
}

// Crash stops the cluster without a checkpoint, so that it must recover.
func (p *Postgres) Crash() { p.process.Stop(syscall.SIGQUIT) }

func (p *Postgres) remove() {
	p.Crash()
	_ = os.RemoveAll(p.dir)
}

func (p *Postgres) url(name string) string {
	return "postgres://mir@" + p.addr + "/" + name + "?sslmode=disable"
}

func (p *Postgres) run(t testing.TB, statement string) error {
	conn, err := pgx.Connect(t.Context(), p.url("postgres"))
	if err != nil {
		return err
	}
	defer conn.Close(t.Context())
	_, err = conn.Exec(t.Context(), statement)
	return err
}

var databases atomic.Int64

// NewDatabase returns the URL of an empty database.
func (p *Postgres) NewDatabase(t testing.TB) string {
	name := fmt.Sprintf("test%d", databases.Add(1))
	OK(t, p.run(t, "CREATE DATABASE "+name))
	return p.url(name)
}

var shared struct {
	sync.Mutex
	cluster *Postgres
}

// PostgresURL returns an empty database in a cluster that the package's tests
// share. The package's TestMain must call [Run].
func PostgresURL(t testing.TB) string {
	shared.Lock()
	defer shared.Unlock()
	if shared.cluster == nil {
		shared.cluster = newPostgres(t)
	}
	return shared.cluster.NewDatabase(t)
}

// Run runs a package's tests, and then stops what they shared.
func Run(m *testing.M) int {
	code := m.Run()
	if shared.cluster != nil {
		shared.cluster.remove()
	}
	return code
}

// EachEngine runs a test on an empty SQLite database and, at full size, on an empty PostgreSQL one.
func EachEngine(t *testing.T, test func(*testing.T, database.Options)) {
	t.Run("sqlite", func(t *testing.T) { test(t, database.Options{Dir: filepath.Join(t.TempDir(), "data")}) })
	t.Run("postgres", func(t *testing.T) {
		need.Full(t)
		test(t, database.Options{URL: PostgresURL(t)})
	})
}

// OpenDatabase opens a database until the test ends.
func OpenDatabase(t testing.TB, options database.Options) *database.DB {
	db := Must(database.Open(t.Context(), options))(t)
	t.Cleanup(func() { OK(t, db.Close()) })
	return db
}
