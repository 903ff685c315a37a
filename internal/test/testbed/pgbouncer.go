package testbed

import (
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/mir-keyd/mir-keyd/internal/test/need"
)

// PgBouncer is a pooler in front of one database. But for its address and login, it has the stock settings.
type PgBouncer struct {
	// URL names the database through the pooler.
	URL string

	addr, dir, database string
	settings            []string
}

// StartPgBouncer runs a pooler for the database at a URL. Each setting is a line of pgbouncer.ini.
func StartPgBouncer(t testing.TB, address string, settings ...string) *PgBouncer {
	command := exec.Command(need.Program(t, "pgbouncer"), "pgbouncer.ini")
	target := Must(url.Parse(address))(t)
	b := &PgBouncer{addr: FreeAddr(t), database: strings.TrimPrefix(target.Path, "/"), settings: settings}
	b.URL = Via(t, address, b.addr)
	b.dir = Must(os.MkdirTemp("", "pgbouncer"))(t) // its user could not enter the test's own
	t.Cleanup(func() { _ = os.RemoveAll(b.dir) })
	WriteFile(t, b.dir, "users", `"mir" ""`+"\n")
	b.configure(t, target.Host)

	command.Dir = b.dir
	command.SysProcAttr = Unprivileged(t, b.dir)
	StartProcess(t, command).Await(t, "PgBouncer listens", func() bool { return Listening(b.addr) })
	return b
}

const pgBouncerSettings = `[databases]
%s = host=%s port=%s
[pgbouncer]
listen_addr = %s
listen_port = %s
unix_socket_dir =
auth_type = trust
auth_file = users
admin_users = mir
%s
`

func (b *PgBouncer) configure(t testing.TB, server string) {
	serverHost, serverPort := splitAddr(t, server)
	host, port := splitAddr(t, b.addr)
	more := strings.Join(b.settings, "\n")
	text := fmt.Sprintf(pgBouncerSettings, b.database, serverHost, serverPort, host, port, more)
	WriteFile(t, b.dir, "pgbouncer.ini", text)
}

// Repoint leads the pooler to another cluster, with the commands that the manual gives.
func (b *PgBouncer) Repoint(t testing.TB, to *Postgres) {
	b.configure(t, to.addr)
	console := Must(pgconn.Connect(t.Context(), "postgres://mir@"+b.addr+"/pgbouncer?sslmode=disable"))(t)
	defer console.Close(t.Context())
	Must(console.Exec(t.Context(), "RELOAD").ReadAll())(t)
	for _, command := range []string{"DISABLE", "KILL", "RESUME", "ENABLE"} {
		Must(console.Exec(t.Context(), command+" "+b.database).ReadAll())(t)
	}
}
