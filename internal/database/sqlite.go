package database

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/gofrs/flock"
	_ "modernc.org/sqlite" // the driver

	"github.com/mir-keyd/mir-keyd/internal/system/datadir"
	"github.com/mir-keyd/mir-keyd/internal/system/pause"
)

// FileName is the SQLite database's name in the data folder.
const FileName = "mir-keyd.db"

const writerCache = "cache_size(-24000)"

type sqlite struct {
	*statements // of the read pool
	path        string
	lockDir     string

	writerPool *sql.DB
	writer     *statements // on one connection, which keeps its page cache
	writerConn *sql.Conn
	// turnstile is held while waiting for SQLite's write lock. SQLite only polls
	// for it, so without this a busy daemon would starve "revoke".
	turnstile *os.File
	// spilling is set during a transaction whose temporary data goes to files.
	spilling bool

	checkpointer  *checkpointer
	stopScrubbing func()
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
	turnstile, err := s.lockFile("turnstile")
	if err != nil {
		return nil, nil, err
	}
	s.turnstile, err = os.Open(turnstile.Path()) // for good, where package flock would open it for each commit
	if err != nil {
		return nil, nil, err
	}

	pool, err := s.open(writeTimeout, "cache_size(-2000)")
	if err != nil {
		return nil, nil, err
	}
	limitPool(pool, poolSize)
	s.statements = &statements{prepare: pool.PrepareContext}

	s.writerPool, err = s.open(writeTimeout,
		writerCache, "wal_autocheckpoint(0)", "journal_size_limit(134217728)")
	if err != nil {
		return nil, nil, err
	}

	checkpoints, err := s.open(readerPatience)
	if err != nil {
		return nil, nil, err
	}
	s.checkpointer = startCheckpointer(checkpoints, s.path, turn)
	s.stopScrubbing = s.startScrubbing(turn)
	return s, pool, nil
}

func (s *sqlite) open(busyTimeout time.Duration, pragmas ...string) (*sql.DB, error) {
	pragmas = append(pragmas, fmt.Sprintf("busy_timeout(%d)", busyTimeout.Milliseconds()),
		"synchronous(FULL)", "fullfsync(ON)", "secure_delete(ON)", "temp_store(MEMORY)")
	params := url.Values{"_pragma": pragmas, "_journal_mode": {"WAL"}}
	address := url.URL{Scheme: "file", Path: s.path, RawQuery: params.Encode()}
	return sql.Open("sqlite", address.String())
}

func (s *sqlite) rebind(query string) string { return query }

// connectWriter opens the writer's one connection on first use.
func (s *sqlite) connectWriter(ctx context.Context) error {
	if s.writer != nil {
		return nil
	}
	conn, err := s.writerPool.Conn(ctx)
	if err != nil {
		return err
	}
	s.writerConn = conn
	s.writer = &statements{prepare: conn.PrepareContext, uninterrupted: true}
	return nil
}

func (s *sqlite) write(ctx context.Context, _ []question, fn func(*Tx) error) error {
	if err := s.connectWriter(ctx); err != nil {
		return err
	}

	// Any error ends the transaction, so SQLite need not be able to undo one statement.
	tx := &Tx{executor: s.writer, insertInto: "INSERT OR ROLLBACK INTO ", scrubs: true}
	begin := func() error { return tx.Exec(ctx, "BEGIN IMMEDIATE") }
	if err := s.inTurnstile(ctx, begin); err != nil {
		return err
	}
	defer s.checkpointer.notify()
	defer s.stopSpilling(ctx, tx)

	err := checkVersion(ctx, tx)
	if err == nil {
		err = fn(tx)
	}
	if err == nil {
		err = tx.Exec(ctx, "COMMIT")
	}
	if err != nil {
		_ = tx.Exec(ctx, "ROLLBACK") // fails where SQLite has rolled back by itself
	}
	return err
}

func (s *sqlite) inTurnstile(ctx context.Context, lock func() error) error {
	file := int(s.turnstile.Fd())
	deadline := time.Now().Add(writeTimeout)
	for {
		err := syscall.Flock(file, syscall.LOCK_EX|syscall.LOCK_NB)
		if err == nil {
			break
		}
		if errors.Is(err, syscall.EWOULDBLOCK) {
			if time.Now().Before(deadline) && pause.For(ctx, time.Millisecond) {
				continue
			}
			err = cmp.Or(ctx.Err(), context.DeadlineExceeded)
		}
		return fmt.Errorf("waiting for another process to finish writing: %w", err)
	}
	defer syscall.Flock(file, syscall.LOCK_UN) //nolint:errcheck // it fails only for a bad descriptor
	return lock()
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
	got, err := file.TryLock()
	if !got {
		return nil, cmp.Or(err, ErrLocked)
	}
	return &Lock{Held: ctx, Release: func() { _ = file.Unlock() }}, nil
}

func (s *sqlite) close() error {
	s.stopScrubbing()
	s.scrub() // this process may have been the reader in the way
	if s.writer != nil {
		s.writer.closeAll()
		_ = s.writerConn.Close()
	}
	_ = s.turnstile.Close()
	return errors.Join(s.checkpointer.close(), s.writerPool.Close())
}
