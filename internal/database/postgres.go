package database

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/mir-keyd/mir-keyd/internal/system/pause"
)

type postgres struct {
	session
	// Writes and locks have their own connections, so readers cannot starve them.
	writers, locks *sql.DB
}

func openPostgres(ctx context.Context, address string) (engine, *sql.DB, error) {
	config, err := pgx.ParseConfig(address)
	if err != nil { // not wrapped: it quotes the address, which may hold a password
		return nil, nil, errors.New("database is not a valid PostgreSQL URL; write postgres://user:password@host/name")
	}
	config.ConnectTimeout = cmp.Or(config.ConnectTimeout, 5*time.Second)
	config.RuntimeParams["application_name"] = "mir-keyd"
	config.RuntimeParams["jit"] = "off"
	// Let the server notice a dead host, which may hold locks.
	config.RuntimeParams["tcp_keepalives_idle"] = "10"
	config.RuntimeParams["tcp_keepalives_interval"] = "5"
	config.RuntimeParams["tcp_keepalives_count"] = "3"

	pool := stdlib.OpenDB(*config)
	if err := pool.PingContext(ctx); err != nil {
		return nil, nil, errors.Join(fmt.Errorf("cannot reach PostgreSQL: %w", err), pool.Close())
	}
	p := &postgres{
		writers: stdlib.OpenDB(*config, stdlib.OptionAfterConnect(prepareWriter)),
		locks:   stdlib.OpenDB(*config),
	}
	p.session = session{conn: pool, rebind: p.rebind}
	return p, pool, nil
}

// prepareWriter insists on durable commits, keeping a stronger setting, and keeps
// a frozen daemon from holding the write lock for ever.
func prepareWriter(ctx context.Context, conn *pgx.Conn) error {
	_, err := conn.Exec(ctx, fmt.Sprintf(`
		SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off';
		SET default_transaction_isolation = 'read committed';
		SET lock_timeout = %d;
		SET idle_in_transaction_session_timeout = %d`,
		writeTimeout.Milliseconds(), writeTimeout.Milliseconds()/2))
	return err
}

func (p *postgres) rebind(query string) string {
	var out strings.Builder
	for i, part := range strings.Split(query, "?") {
		if i > 0 {
			out.WriteString("$" + strconv.Itoa(i))
		}
		out.WriteString(part)
	}
	return out.String()
}

func (p *postgres) write(ctx context.Context, fn func(*Tx) error) error {
	open, err := p.writers.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer open.Rollback() //nolint:errcheck // does nothing after a commit

	tx := &Tx{executor: session{conn: open, rebind: p.rebind}, insertInto: "INSERT INTO "}
	if err := tx.Exec(ctx, "SELECT pg_advisory_xact_lock(?)", lockID("write")); err != nil {
		return err
	}
	if err := fn(tx); err != nil {
		return err
	}
	return open.Commit()
}

func (p *postgres) tryLock(ctx context.Context, name string) (*Lock, error) {
	conn, err := p.locks.Conn(ctx)
	if err != nil {
		return nil, err
	}
	// A session that may hold the lock must never return to the pool.
	discard := func() { _ = conn.Raw(func(any) error { return driver.ErrBadConn }) }
	var got bool
	if err := conn.QueryRowContext(ctx, "SELECT pg_try_advisory_lock($1)", lockID(name)).Scan(&got); err != nil {
		discard()
		return nil, err
	}
	if !got {
		return nil, cmp.Or(conn.Close(), ErrLocked)
	}

	run := func(query string, args ...any) error {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
		defer cancel()
		_, err := conn.ExecContext(ctx, query, args...)
		return err
	}
	held, lose := context.WithCancel(ctx)
	var watching sync.WaitGroup
	watching.Go(func() { // the lock ends with its connection
		defer lose()
		for pause.For(held, time.Second) {
			if err := run("SELECT 1"); err != nil {
				return
			}
		}
	})

	release := func() {
		lose()
		watching.Wait()
		if err := run("SELECT pg_advisory_unlock($1)", lockID(name)); err != nil {
			discard()
		}
		_ = conn.Close()
	}
	return &Lock{Held: held, Release: release}, nil
}

// scrub leaves dead rows to PostgreSQL's own vacuum.
func (p *postgres) scrub() {}

func (p *postgres) close() error { return errors.Join(p.writers.Close(), p.locks.Close()) }
