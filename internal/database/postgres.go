package database

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
)

// Behind a pooler, each connection takes one of its few: 20 in a stock PgBouncer. So a process reads on fewer there,
// and soon gives back those that it does not use.
const (
	pooledReaders  = 4
	pooledIdleTime = 5 * time.Second
)

type postgres struct {
	session
	server *server
	// Writes and locks have their own connections, so readers cannot starve them.
	writers *sql.DB
	locks   *lockKeeper
	// schema holds the installation, and sets its locks apart from another's.
	schema string
	// onStandby means that no primary was found at the start.
	onStandby bool
}

func openPostgres(ctx context.Context, address string) (engine, *sql.DB, error) {
	server, err := newServer(address)
	if err != nil {
		return nil, nil, err
	}
	pooled, err := server.checkPooler(ctx)
	if err != nil {
		return nil, nil, err
	}

	pool := sql.OpenDB(connector{server: server, onlyReads: true})
	limitPool(pool, poolSize)
	if pooled {
		limitPool(pool, pooledReaders)
		pool.SetConnMaxIdleTime(pooledIdleTime)
	}
	p := &postgres{server: server}
	p.session = session{conn: pool, rebind: p.rebind}
	p.schema, err = currentSchema(ctx, p)
	if err != nil {
		return nil, nil, errors.Join(err, pool.Close())
	}
	p.onStandby = !server.sawPrimary()
	p.writers = sql.OpenDB(connector{server: server, settings: writerSettings()})
	p.writers.SetMaxIdleConns(1)
	p.locks = startLockKeeper(server, p.schema)
	return p, pool, nil
}

func (p *postgres) rebind(query string) string {
	var out strings.Builder
	for i, part := range strings.Split(strings.ReplaceAll(query, ", x''", ", ''"), "?") {
		if i > 0 {
			out.WriteString("$" + strconv.Itoa(i))
		}
		out.WriteString(part)
	}
	return out.String()
}

const (
	// beginWrite takes the write lock, and says whether commits wait for a standby. Only remote_apply is stronger
	// than "on". The value is fixed for each transaction, since a reload may lower the session's at any time.
	beginWrite = `SELECT current_setting('synchronous_standby_names') <> '',
		set_config('synchronous_commit',
			CASE current_setting('synchronous_commit') WHEN 'remote_apply' THEN 'remote_apply' ELSE 'on' END, true),
		pg_advisory_xact_lock(?), pg_advisory_xact_lock_shared(?)`

	// A commit whose wait for the standby was cut short is visible all the same, and a retry that finds it writes
	// nothing. PostgreSQL waits only for transactions that wrote to its log, so such a one is given something to write.
	// The log is replicated in order, so all that the transaction has read is then safe too.
	forceWait = "SELECT pg_logical_emit_message(true, 'mir-keyd', '') WHERE txid_current_if_assigned() IS NULL"
)

var errNotReplicated = errors.New("the wait for PostgreSQL's synchronous standby was cancelled, " +
	"so the write may not survive a failover; check the standby, and try again")

func (p *postgres) write(ctx context.Context, fn func(*Tx) error) error {
	defer p.server.watchWrite(ctx)()

	// ctx may end the transaction only until its commit begins.
	untilCommit, abort := context.WithCancel(context.WithoutCancel(ctx))
	detach := context.AfterFunc(ctx, abort)
	open, err := p.writers.BeginTx(untilCommit, nil)
	if err == nil {
		err = p.fill(ctx, open, fn)
	}
	if !detach() && err == nil {
		err = ctx.Err()
	}
	if err != nil {
		if open != nil {
			_ = open.Rollback() // a failure ends the connection, and so the transaction
		}
		abort()
		return err
	}

	// A commit is left to finish. To cancel its wait for the standby would show readers what a failover can lose.
	committed := make(chan error, 1)
	go func() {
		defer abort()
		committed <- p.commit(open)
	}()
	select {
	case err := <-committed:
		return err
	case <-ctx.Done():
		return fmt.Errorf("PostgreSQL has not confirmed the commit; is its synchronous standby down? %w", ctx.Err())
	}
}

// fill does all of a write but its commit.
func (p *postgres) fill(ctx context.Context, open *sql.Tx, fn func(*Tx) error) error {
	tx := &Tx{executor: session{conn: open, rebind: p.rebind}, insertInto: "INSERT INTO "}
	ids := advisoryIDs(p.schema, "write")
	var hasStandby bool
	var unused sql.NullString
	if _, err := Row(ctx, tx, beginWrite, ids.own, ids.shared)(&hasStandby, &unused, &unused, &unused); err != nil {
		return err
	}
	if err := fn(tx); err != nil || !hasStandby {
		return err
	}
	return tx.Exec(ctx, forceWait)
}

// AwaitStandby returns once PostgreSQL's synchronous standby, if there is one, has all that has been read so far.
func (db *DB) AwaitStandby(ctx context.Context) error {
	if !db.IsPostgres() {
		return nil
	}
	const query = "SELECT current_setting('synchronous_standby_names') <> '' AND NOT pg_is_in_recovery()"
	hasStandby, err := Value[bool](ctx, db, query)
	if !hasStandby {
		return err
	}
	return db.Write(ctx, func(*Tx) error { return nil })
}

// commit fails where PostgreSQL reports success with only a warning that the standby may lack the transaction.
func (p *postgres) commit(open *sql.Tx) error {
	before := p.server.cancelledWaits.Load()
	if err := open.Commit(); err != nil {
		return err
	}
	if p.server.cancelledWaits.Load() != before {
		return errNotReplicated
	}
	return nil
}

func (p *postgres) tryLock(ctx context.Context, name string) (*Lock, error) {
	return p.locks.tryLock(ctx, name)
}

// scrub leaves dead rows to PostgreSQL's own vacuum.
func (p *postgres) scrub() {}

func (p *postgres) close() error {
	p.locks.close()
	return closePool(p.writers)
}
