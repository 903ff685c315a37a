package database

import (
	"cmp"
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
	p.writers = sql.OpenDB(answeringConnector{connector{server: server, settings: writerSettings()}})
	p.writers.SetMaxIdleConns(1)
	p.locks = startLockKeeper(server, p.schema)
	return p, pool, nil
}

func (p *postgres) rebind(query string) string { return rebind(query) }

func rebind(query string) string {
	var out strings.Builder
	for i, part := range strings.Split(strings.ReplaceAll(query, ", x''", ", ''"), "?") {
		if i > 0 {
			out.WriteString("$" + strconv.Itoa(i))
		}
		out.WriteString(part)
	}
	return out.String()
}

var errNotReplicated = errors.New("the wait for PostgreSQL's synchronous standby was cancelled, " +
	"so the write may not survive a failover; check the standby, and try again")

func (p *postgres) write(ctx context.Context, expected []question, fn func(*Tx) error) error {
	defer p.server.watchWrite(ctx)()

	conn, err := p.writers.Conn(ctx)
	if err != nil {
		return err
	}
	w := &pgWrite{conn: conn}
	err = w.begin(ctx, p.schema, expected)
	if err == nil {
		err = fn(&Tx{executor: w, insertInto: "INSERT INTO "})
	}
	if err := cmp.Or(err, ctx.Err()); err != nil {
		w.end(ctx)
		return err
	}

	// A commit is left to finish. To cancel its wait for the standby would show readers what a failover can lose.
	committed := make(chan error, 1)
	go func() { committed <- p.commit(context.WithoutCancel(ctx), w) }()
	select {
	case err := <-committed:
		return err
	case <-ctx.Done():
		return fmt.Errorf("PostgreSQL has not confirmed the commit; is its synchronous standby down? %w", ctx.Err())
	}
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
func (p *postgres) commit(ctx context.Context, w *pgWrite) error {
	defer w.end(ctx)
	before := p.server.cancelledWaits.Load()
	if err := w.commit(ctx); err != nil {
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
