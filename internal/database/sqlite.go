package database

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"sync"
	"time"

	"github.com/gofrs/flock"
	_ "modernc.org/sqlite" // the driver

	"github.com/mir-keyd/mir-keyd/internal/system/datadir"
)

// FileName is the SQLite database's name in the data folder.
const FileName = "mir-keyd.db"

type sqlite struct {
	*statements // of the read pool
	path        string
	lockDir     string

	writerPool *sql.DB
	writer     *statements // on one connection, which keeps its page cache
	writerConn *sql.Conn
	// turnstile is held while waiting for SQLite's write lock. SQLite only polls
	// for it, so without this a busy daemon would starve "revoke".
	turnstile *flock.Flock

	checkpointer *checkpointer
}

func openSQLite(dir string, turn chan struct{}) (engine, *sql.DB, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, nil, err
	}
	s := &sqlite{path: filepath.Join(dir, FileName), lockDir: filepath.Join(dir, "locks")}
	if err := datadir.Make(dir); err != nil {
		return nil, nil, err
	}
	if err := cmp.Or(datadir.Make(s.lockDir), datadir.Touch(s.path)); err != nil {
		return nil, nil, err
	}
	if s.turnstile, err = s.lockFile("turnstile"); err != nil {
		return nil, nil, err
	}
	pool, err := s.open(writeTimeout, "cache_size(-2000)")
	if err != nil {
		return nil, nil, err
	}
	s.statements = &statements{prepare: pool.PrepareContext}
	if s.writerPool, err = s.open(writeTimeout, "cache_size(-24000)", "wal_autocheckpoint(0)", "journal_size_limit(134217728)"); err != nil {
		return nil, nil, err
	}
	checkpoints, err := s.open(readerPatience)
	if err != nil {
		return nil, nil, err
	}
	s.checkpointer = startCheckpointer(checkpoints, s.path, turn)
	return s, pool, nil
}

func (s *sqlite) open(busyTimeout time.Duration, pragmas ...string) (*sql.DB, error) {
	pragmas = append(pragmas, fmt.Sprintf("busy_timeout(%d)", busyTimeout.Milliseconds()),
		"synchronous(FULL)", "fullfsync(ON)", "secure_delete(ON)", "temp_store(MEMORY)")
	address := url.URL{Scheme: "file", Path: s.path, RawQuery: url.Values{"_pragma": pragmas, "_journal_mode": {"WAL"}}.Encode()}
	return sql.Open("sqlite", address.String())
}

func (s *sqlite) rebind(query string) string { return query }

func (s *sqlite) connect(ctx context.Context) (err error) {
	if s.writer == nil {
		if s.writerConn, err = s.writerPool.Conn(ctx); err == nil {
			s.writer = &statements{prepare: s.writerConn.PrepareContext, uninterrupted: true}
		}
	}
	return err
}

func (s *sqlite) write(ctx context.Context, fn func(*Tx) error) error {
	if err := s.connect(ctx); err != nil {
		return err
	}
	// Any error ends the transaction, so SQLite need not be able to undo one statement.
	tx := &Tx{s.writer, "INSERT OR ROLLBACK INTO "}
	if err := s.inTurnstile(ctx, func() error { return tx.Exec(ctx, "BEGIN IMMEDIATE") }); err != nil {
		return err
	}
	defer s.checkpointer.notify()
	err := fn(tx)
	if err == nil {
		err = tx.Exec(ctx, "COMMIT")
	}
	if err != nil {
		_ = tx.Exec(ctx, "ROLLBACK") // fails where SQLite has rolled back by itself
	}
	return err
}

func (s *sqlite) inTurnstile(ctx context.Context, lock func() error) error {
	if free, _ := s.turnstile.TryLock(); !free {
		waiting, cancel := context.WithTimeout(ctx, writeTimeout)
		defer cancel()
		if _, err := s.turnstile.TryLockContext(waiting, time.Millisecond); err != nil {
			return fmt.Errorf("waiting for another process to finish writing: %w", err)
		}
	}
	defer s.turnstile.Unlock() //nolint:errcheck // the lock ends with its descriptor anyway
	return lock()
}

func (s *sqlite) scrub() {
	_ = s.inTurnstile(context.Background(), func() error {
		s.checkpointer.checkpoint("TRUNCATE")
		return nil
	})
}

func (s *sqlite) lockFile(name string) (*flock.Flock, error) {
	path := filepath.Join(s.lockDir, fmt.Sprintf("%016x", uint64(lockID(name))))
	return flock.New(path), datadir.Touch(path)
}

func (s *sqlite) tryLock(ctx context.Context, name string) (*Lock, error) {
	file, err := s.lockFile(name)
	if err != nil {
		return nil, err
	}
	if got, err := file.TryLock(); !got {
		return nil, cmp.Or(err, ErrLocked)
	}
	return &Lock{ctx, func() { _ = file.Unlock() }}, nil
}

func (s *sqlite) close() error {
	if s.writer != nil {
		s.writer.closeAll()
		_ = s.writerConn.Close()
	}
	return errors.Join(s.checkpointer.close(), s.writerPool.Close())
}

// statements keeps statements prepared; compiling costs more than most of them.
type statements struct {
	prepare func(context.Context, string) (*sql.Stmt, error)
	// uninterrupted ignores cancellation, which costs a goroutine a statement and
	// would roll back a transaction that others share.
	uninterrupted bool
	byText        sync.Map
}

func (s *statements) get(ctx context.Context, query string) (context.Context, *sql.Stmt, error) {
	if s.uninterrupted {
		ctx = context.Background()
	}
	if known, ok := s.byText.Load(query); ok {
		return ctx, known.(*sql.Stmt), nil
	}
	fresh, err := s.prepare(ctx, query)
	if err != nil {
		return ctx, nil, err
	}
	known, raced := s.byText.LoadOrStore(query, fresh)
	if raced {
		err = fresh.Close()
	}
	return ctx, known.(*sql.Stmt), err
}

func (s *statements) Query(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	ctx, statement, err := s.get(ctx, query)
	if err != nil {
		return nil, err
	}
	return statement.QueryContext(ctx, args...)
}

func (s *statements) exec(ctx context.Context, query string, args ...any) (sql.Result, error) {
	ctx, statement, err := s.get(ctx, query)
	if err != nil {
		return nil, err
	}
	return statement.ExecContext(ctx, args...)
}

func (s *statements) closeAll() {
	for _, statement := range s.byText.Range {
		_ = statement.(*sql.Stmt).Close()
	}
}
