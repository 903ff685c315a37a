package vault

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/system/pause"
)

// This file is how a process follows a rotation that another has made. A file is simply read again.
// A command may be slow and cost money, so callers share a run, and a failure stands for a while.

const (
	firstRest   = time.Second
	longestRest = 5 * time.Minute
)

// failure is the latest of a row of runs that gave no key for check.
type failure struct {
	check []byte
	err   error
	runs  int
	until time.Time
}

// errRotated ends a write transaction, in which a command would hold up every signer and any revocation.
var errRotated = errors.New("the master key was rotated meanwhile; try again")

// Write is [database.DB.Write] for a transaction that seals or opens secrets. Should
// the key's command have to be run, that happens between two tries of fn.
func (v *Vault) Write(ctx context.Context, fn func(*database.Tx) error) error {
	err := v.db.Write(ctx, fn)
	if !errors.Is(err, errRotated) {
		return err
	}
	if _, err := v.currentKey(ctx, v.db); err != nil {
		return err
	}
	return v.db.Write(ctx, fn)
}

// runAgain asks the source's command for the key that opens check. The run outlasts a caller who gives up.
func (v *Vault) runAgain(ctx context.Context, check []byte) (*masterKey, error) {
	detached := context.WithoutCancel(ctx)
	run := v.runs.DoChan(string(check), func() (any, error) { return v.runUnlessResting(detached, check) })
	select {
	case result := <-run:
		return result.Val.(*masterKey), result.Err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (v *Vault) runUnlessResting(ctx context.Context, check []byte) (*masterKey, error) {
	if key := v.master.Load(); key.opens(check) { // a run has just ended
		return key, nil
	}
	runs := 1
	if last := v.failed.Load(); last != nil && bytes.Equal(last.check, check) {
		if time.Now().Before(last.until) {
			return nil, last.err
		}
		runs = last.runs + 1
	}

	key, err := v.source.Load().find(ctx, check)
	if err != nil {
		rest := pause.Backoff(runs, firstRest, longestRest)
		v.failed.Store(&failure{check: check, err: err, runs: runs, until: time.Now().Add(rest)})
		return nil, err
	}
	v.master.Store(key)
	return key, nil
}

// Try fails unless source has the database's key. The present source is asked only if the key was rotated.
func (v *Vault) Try(ctx context.Context, source Source) error {
	check, err := sealed(ctx, v.db, checkName)
	if err != nil {
		return err
	}
	if source.equal(*v.source.Load()) && v.master.Load().opens(check) {
		return nil
	}
	key, err := source.find(ctx, check)
	if err == nil {
		v.master.Store(key)
	}
	return err
}

// Use names where to look for the key after the next rotation.
func (v *Vault) Use(source Source) { v.source.Store(&source) }
