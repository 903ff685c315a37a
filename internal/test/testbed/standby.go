package testbed

import (
	"fmt"
	"net"
	"net/url"
	"testing"

	"github.com/jackc/pgx/v5"
)

// Addr returns the cluster's host and port.
func (p *Postgres) Addr() string { return p.addr }

// StartStandby returns a streaming standby of the cluster. Commits wait for it after [Postgres.AwaitStandby].
func (p *Postgres) StartStandby(t testing.TB) *Postgres {
	standby := makePostgres(t, "pg_basebackup", "-d", p.url("postgres"), "-R", "-c", "fast")
	t.Cleanup(standby.remove)
	return standby
}

// AwaitStandby makes the cluster's standby synchronous.
func (p *Postgres) AwaitStandby(t testing.TB) {
	p.Set(t, "synchronous_standby_names", "*")
	p.Await(t, "EXISTS (SELECT FROM pg_stat_replication WHERE sync_state = 'sync')")
}

// Set changes a setting of the whole cluster, by a reload.
func (p *Postgres) Set(t testing.TB, name, value string) {
	p.Exec(t, fmt.Sprintf("ALTER SYSTEM SET %s = '%s'", name, value))
	p.Exec(t, "SELECT pg_reload_conf()")
	p.Await(t, fmt.Sprintf("current_setting('%s') = '%s'", name, value))
}

// Promote makes a standby the primary.
func (p *Postgres) Promote(t testing.TB) { p.Exec(t, "SELECT pg_promote()") }

// Exec runs a statement as the superuser, outside the tests' databases.
func (p *Postgres) Exec(t testing.TB, statement string) {
	t.Helper()
	OK(t, p.run(t, statement))
}

// Await waits until an SQL condition holds.
func (p *Postgres) Await(t testing.TB, condition string) {
	t.Helper()
	conn := Must(pgx.Connect(t.Context(), p.url("postgres")))(t)
	defer conn.Close(t.Context())
	Eventually(t, condition, func() (holds bool) {
		OK(t, conn.QueryRow(t.Context(), "SELECT "+condition).Scan(&holds))
		return holds
	})
}

// Via returns a database's URL with another host and port, or several with commas between them.
func Via(t testing.TB, address, hosts string) string {
	parsed := Must(url.Parse(address))(t)
	parsed.Host = hosts
	return parsed.String()
}

func splitAddr(t testing.TB, addr string) (host, port string) {
	host, port, err := net.SplitHostPort(addr)
	OK(t, err)
	return host, port
}
