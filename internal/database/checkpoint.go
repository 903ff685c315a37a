package database

import (
	"context"
	"database/sql"
	"sync"
	"syscall"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/system/pause"
)

// SQLite's own checkpoints run inside a commit, and stall everyone who shares the
// next. They also never finish while readers overlap, so its log would grow without
// end. So the bulk is copied beside the writer, which stops only for the last few pages.

const (
	// walPages is 64 MiB. The longer the log, the more writes to one page share a copy.
	walPages   = 16384
	copyRounds = 4

	checkInterval = 20 * time.Millisecond
	// readerPatience is how long writers are held up for the readers to finish.
	readerPatience = 250 * time.Millisecond
)

type checkpointer struct {
	pool *sql.DB
	// file opens the database once, and for good: closing any descriptor of it would
	// drop this process's SQLite locks.
	file func() (int, error)
	// turn is the writers' own.
	turn    chan struct{}
	written chan struct{}

	stop    context.CancelFunc
	running sync.WaitGroup
}

func startCheckpointer(pool *sql.DB, path string, turn chan struct{}) *checkpointer {
	pool.SetMaxOpenConns(1)
	ctx, stop := context.WithCancel(context.Background())
	c := &checkpointer{pool: pool, turn: turn, written: make(chan struct{}, 1), stop: stop}
	c.file = sync.OnceValues(func() (int, error) {
		return syscall.Open(path, syscall.O_RDONLY|syscall.O_CLOEXEC, 0)
	})
	c.running.Go(func() { c.run(ctx) })
	return c
}

func (c *checkpointer) notify() {
	select {
	case c.written <- struct{}{}:
	default:
	}
}

// checkpoint returns the log's length in pages, and whether the mode achieved its aim.
func (c *checkpointer) checkpoint(mode string) (pages int, done bool) {
	var busy, copied int
	err := c.pool.QueryRow("PRAGMA wal_checkpoint("+mode+")").Scan(&busy, &pages, &copied)
	return pages, err == nil && busy == 0
}

// copyLog copies what it can without waiting for anyone. It returns the log's length, and how much of it is copied.
func (c *checkpointer) copyLog() (pages, copied int) {
	var busy int
	_ = c.pool.QueryRow("PRAGMA wal_checkpoint(PASSIVE)").Scan(&busy, &pages, &copied) // a failure copies nothing
	return pages, copied
}

func (c *checkpointer) run(ctx context.Context) {
	failures := 0
	wait := checkInterval
	for pause.For(ctx, wait) {
		select {
		case <-c.written:
		case <-ctx.Done():
			return
		}

		pages, _ := c.checkpoint("NOOP")
		logIsShort := pages < walPages
		if !logIsShort {
			logIsShort = c.restart(ctx)
		}
		if logIsShort {
			failures = 0
			wait = checkInterval
		} else { // a backup, say, is reading
			failures++
			wait = pause.Backoff(failures, readerPatience, 5*time.Second)
		}
	}
}

// restart empties the log, so that the next commit writes from its start.
func (c *checkpointer) restart(ctx context.Context) bool {
	// Each round copies what was written during the one before.
	before := 0
	for range copyRounds {
		pages, _ := c.copyLog()
		// SQLite would leave all the syncing to the last checkpoint, and still does its own then.
		if file, err := c.file(); err == nil {
			_ = syscall.Fsync(file)
		}
		if pages-before < walPages/16 {
			break
		}
		before = pages
	}

	select {
	case c.turn <- struct{}{}:
		defer func() { <-c.turn }()
	case <-ctx.Done():
		return false
	}
	_, done := c.checkpoint("RESTART")
	return done
}

func (c *checkpointer) close() error {
	c.stop()
	c.running.Wait()
	return c.pool.Close()
}
