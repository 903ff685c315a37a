package database

import (
	"context"
	"sync"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/system/pause"
)

// What SQLite deletes stays in the database file and in its write-ahead log until a checkpoint has emptied the log,
// which any reader of an older state prevents. So a transaction leaves a mark in the file's header, and whichever
// process can first empty the log removes it. The mark commits with the deletion, so no crash can part the two.
const (
	markScrub   = "PRAGMA user_version = 1"
	unmarkScrub = "PRAGMA user_version = 0"
	selectScrub = "PRAGMA user_version"

	scrubInterval = time.Second
)

// NeedScrub notes that the transaction deletes something that must also leave SQLite's files. That happens in
// [DB.Scrub], or else as soon as a process that has the database open can do it.
func (tx *Tx) NeedScrub(ctx context.Context) error {
	if !tx.scrubs {
		return nil
	}
	return tx.Exec(ctx, markScrub)
}

// Scrub does at once what [Tx.NeedScrub] asked for, unless a reader is in the way.
func (db *DB) Scrub() {
	db.turn <- struct{}{}
	defer func() { <-db.turn }()
	db.engine.scrub()
}

// ScrubPending reports whether deleted content may still be in SQLite's files.
func (db *DB) ScrubPending() bool {
	s, ok := db.engine.(*sqlite)
	return ok && s.scrubPending()
}

func (s *sqlite) scrubPending() bool {
	var marked bool
	err := s.checkpointer.pool.QueryRow(selectScrub).Scan(&marked)
	return marked || err != nil
}

// scrub needs the writers' turn. The turnstile keeps other processes from deleting more before the mark is removed.
func (s *sqlite) scrub() {
	if !s.scrubPending() {
		return
	}
	ctx := context.Background()
	_ = s.inTurnstile(ctx, func() error { // after a failure the mark stays
		// SQLite waits for readers, but not for another process's checkpoint.
		patience, cancel := context.WithTimeout(ctx, readerPatience)
		defer cancel()
		for {
			if _, done := s.checkpointer.checkpoint("TRUNCATE"); done {
				_, err := s.checkpointer.pool.Exec(unmarkScrub)
				return err
			}
			if !pause.For(patience, checkInterval) {
				return nil
			}
		}
	})
}

// startScrubbing does the scrubs that were left pending, by any process, until stop is called.
func (s *sqlite) startScrubbing(turn chan struct{}) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		var earlier int
		for pause.For(ctx, scrubInterval) {
			if !s.scrubPending() {
				continue
			}
			// A try holds up the writers, so none is made while a reader is known to be a whole interval behind.
			pages, copied := s.checkpointer.copyLog()
			blocked := copied < min(pages, earlier)
			earlier = pages
			if blocked {
				continue
			}
			select {
			case turn <- struct{}{}:
				s.scrub()
				<-turn
			case <-ctx.Done():
			}
		}
	})
	return func() {
		cancel()
		running.Wait()
	}
}
