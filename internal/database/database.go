// Package database opens SQLite or PostgreSQL behind one interface. Statements
// are written once, with ? placeholders.
//
// Write transactions run one at a time across all processes, on both engines.
// That one rule gives the ledger its gapless order, and lets a revocation bind
// every signer the moment it commits.
package database

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/system/datadir"
)

// Options say where the database is.
type Options struct {
	// Dir holds the SQLite file, unless URL is set.
	Dir string
	// URL names a PostgreSQL database.
	URL string
	// Migrating, if set, is called before a migration that may take long.
	Migrating func()
}

// engine is what differs between SQLite and PostgreSQL.
type engine interface {
	Querier
	// write runs fn in the write transaction, unless the schema is newer than this program.
	write(ctx context.Context, expected []question, fn func(*Tx) error) error
	// rebind turns ? placeholders into the engine's own.
	rebind(query string) string
	tryLock(ctx context.Context, name string) (*Lock, error)
	scrub()
	close() error
}

// DB is an open database. It is safe for concurrent use.
type DB struct {
	engine engine
	pool   *sql.DB
	// turn queues this process's writers in order of arrival.
	turn chan struct{}
	// counts is set once changes are counted.
	counts atomic.Pointer[ChangeFilter]

	// open ends when Close begins. Work in the background holds working for reading.
	open    context.Context
	closing context.CancelFunc
	working sync.RWMutex
}

const (
	poolSize = 8
	// writeTimeout bounds the wait for other writers.
	writeTimeout = 30 * time.Second
)

// Open opens the database, creating or migrating its schema.
func Open(ctx context.Context, options Options) (*DB, error) {
	db := &DB{turn: make(chan struct{}, 1)}
	db.open, db.closing = context.WithCancel(context.Background())
	var err error
	if options.URL == "" {
		db.engine, db.pool, err = openSQLite(options.Dir, db.turn)
		err = datadir.Blame(options.Dir, err)
	} else {
		db.engine, db.pool, err = openPostgres(ctx, options.URL)
	}
	if err != nil {
		return nil, err
	}
	if err := db.migrate(ctx, options.Migrating); err != nil {
		return nil, errors.Join(db.blameDisk(err), db.Close())
	}
	return db, nil
}

func limitPool(pool *sql.DB, size int) {
	pool.SetMaxOpenConns(size)
	pool.SetMaxIdleConns(size)
}

// closePool does not mind a connection that was dropped in a failover.
func closePool(pool *sql.DB) error {
	if err := pool.Close(); !errors.Is(err, net.ErrClosed) {
		return err
	}
	return nil
}

// Close waits for a write in progress and closes all connections.
func (db *DB) Close() error {
	db.closing()
	db.working.Lock()
	defer db.working.Unlock()
	db.turn <- struct{}{}
	defer func() { <-db.turn }()
	return errors.Join(db.engine.close(), closePool(db.pool))
}

// InBackground starts work that nobody waits for. [DB.Close] ends it.
func (db *DB) InBackground(work func(context.Context)) {
	go func() {
		db.working.RLock()
		defer db.working.RUnlock()
		if db.open.Err() == nil {
			work(db.open)
		}
	}()
}

// IsPostgres reports which engine is in use.
func (db *DB) IsPostgres() bool {
	_, is := db.engine.(*postgres)
	return is
}

// Query implements [Querier] on the last committed state.
func (db *DB) Query(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	return db.engine.Query(ctx, query, args...)
}

// Write runs fn in the one write transaction, and returns once it is durable.
// After an error the transaction may still have committed.
func (db *DB) Write(ctx context.Context, fn func(*Tx) error) error { return db.write(ctx, nil, fn) }

func (db *DB) write(ctx context.Context, expected []question, fn func(*Tx) error) error {
	select {
	case db.turn <- struct{}{}:
		defer func() { <-db.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	return db.blameDisk(db.engine.write(ctx, expected, db.countingChanges(ctx, fn)))
}

// Exec is [DB.Write] for one statement. It returns the number of rows changed.
func (db *DB) Exec(ctx context.Context, query string, args ...any) (changed int64, err error) {
	err = db.Write(ctx, func(tx *Tx) (err error) {
		changed, err = tx.Change(ctx, query, args...)
		return err
	})
	return changed, err
}

// Snapshot runs fn on one consistent state, without holding up writers.
func (db *DB) Snapshot(ctx context.Context, fn func(Querier) error) error {
	options := &sql.TxOptions{ReadOnly: true}
	if db.IsPostgres() {
		options.Isolation = sql.LevelRepeatableRead
	}
	tx, err := db.pool.BeginTx(ctx, options)
	if err != nil {
		return err
	}
	defer tx.Rollback() //nolint:errcheck // nothing was written
	return fn(session{conn: tx, rebind: db.engine.rebind})
}

// Micros returns t as it is stored.
func Micros(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return cmp.Or(t.UnixMicro(), 1) // the epoch itself must not read as "none"
}

// OptionalMicros is [Micros] for a time that may be nil.
func OptionalMicros(t *time.Time) int64 {
	if t == nil {
		return 0
	}
	return Micros(*t)
}

// Time returns a scan target that is the inverse of [Micros].
func Time(t *time.Time) sql.Scanner { return (*timeColumn)(t) }

type timeColumn time.Time

func (t *timeColumn) Scan(value any) error {
	*t = timeColumn{}
	if micros, _ := value.(int64); micros != 0 {
		*t = timeColumn(time.UnixMicro(micros).UTC())
	}
	return nil
}

// Flag returns b as it is stored; it scans back into a bool.
func Flag(b bool) int64 {
	if b {
		return 1
	}
	return 0
}
