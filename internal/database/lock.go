package database

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/system/pause"
)

// Lock is held across all processes that share the database. It ends with its
// process, so a crash leaves nothing to clean up.
type Lock struct {
	// Held ends when the lock is lost, or when the caller's context does.
	Held    context.Context
	Release func()
}

// ErrLocked means that someone else holds the lock.
var ErrLocked = errors.New("another process holds the lock")

// TryLock takes a named lock, or fails with [ErrLocked].
func (db *DB) TryLock(ctx context.Context, name string) (*Lock, error) {
	lock, err := db.engine.tryLock(ctx, name)
	return lock, db.blameDisk(err)
}

// Lock waits for a named lock.
func (db *DB) Lock(ctx context.Context, name string) (*Lock, error) {
	for tries := 1; ; tries++ {
		lock, err := db.TryLock(ctx, name)
		if !errors.Is(err, ErrLocked) {
			return lock, err
		}
		if !pause.For(ctx, pause.Backoff(tries, 5*time.Millisecond, 250*time.Millisecond)) {
			return nil, ctx.Err()
		}
	}
}

// Lead runs job in one process at a time, until ctx ends. When the leader dies
// or loses the database, another takes over.
func (db *DB) Lead(ctx context.Context, name string, job func(context.Context)) {
	for {
		if lock, err := db.TryLock(ctx, name); err == nil {
			job(lock.Held)
			lock.Release()
		}
		if !pause.For(ctx, time.Second) {
			return
		}
	}
}

func lockID(name string) int64 {
	sum := sha256.Sum256([]byte("mir-keyd " + name))
	return int64(binary.BigEndian.Uint64(sum[:]))
}
