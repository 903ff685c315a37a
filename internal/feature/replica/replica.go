// Package replica keeps a continuous, encrypted copy of an installation in a folder or a bucket,
// and brings it back. docs/replicas.md has the format and the reasons why it is safe.
//
// A replica is a set of objects that never change. The newest head names the others, and holds
// the latest claims itself. A writer adds a head only where there is none of that number, so
// whoever takes the next number stops every other writer.
//
// Any process of the installation may write, one at a time. None can read what it wrote, so
// small segments are merged by copying their claims from the database again.
package replica

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"filippo.io/age"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/feature/replica/store"
	"github.com/mir-keyd/mir-keyd/internal/vault"
)

// installation is what all its replicas copy.
type installation struct {
	db    *database.DB
	vault *vault.Vault
	// writer is the key of the log, which a restore always replaces.
	writer    string
	logOrigin string
	settings  *settingsFile
	// written is set once this process has written something that a replica holds.
	written atomic.Bool
}

// Replica is one place that follows an installation. It is safe for concurrent use.
type Replica struct {
	*installation
	url   string
	acks  bool
	store store.Store
	log   *slog.Logger
	now   func() time.Time

	recipients []age.Recipient
	// audience stands for the recipients, so that what was encrypted to others is found.
	audience string

	rounds rounds
	// working is set while the last try to write succeeded, and following while a daemon retries by itself.
	working, following atomic.Bool
	// fenced is set while that try found the replica restored elsewhere.
	fenced atomic.Bool

	// turn guards memory. It is a channel so that waiting can end.
	turn   chan struct{}
	memory memory
}

// memory is what this process knows of the replica. Losing it costs only a listing and a scan.
type memory struct {
	// head is the newest one, or nil if it has to be looked for.
	head *head
	// confirmed is when the store last showed that.
	confirmed time.Time
	// oldHeads wait to be deleted, lowest first, and so do the other objects in garbage.
	oldHeads, garbage []string
	// undeleted is why the last deletion failed, if it did.
	undeleted error
	// strays are the objects that the last listing had, and its head did not name.
	strays []string

	// honoursConditions is set once the store has refused to overwrite an object.
	honoursConditions bool
	scans             map[string]scan // by group
	lastClaim         time.Time
	// erasures is the count of changes up to which no segment holds an erased claim, plus one.
	erasures int64
}

func newReplica(of *installation, settings config.Replica, log *slog.Logger) (*Replica, error) {
	recipients, err := settings.AgeRecipients()
	if err != nil {
		return nil, err
	}
	objects, err := store.Open(settings)
	if err != nil {
		return nil, err
	}
	return &Replica{
		installation: of,
		url:          settings.URL,
		acks:         settings.Ack == config.AckReplica,
		store:        objects,
		log:          log.With("replica", settings.URL),
		now:          time.Now,
		recipients:   recipients,
		audience:     audienceOf(settings.Recipients),
		turn:         make(chan struct{}, 1),
		memory:       memory{scans: map[string]scan{}},
	}, nil
}

// URL returns the place, as the settings name it.
func (r *Replica) URL() string { return r.url }

// inTurn runs work with this process's memory to itself.
func (r *Replica) inTurn(ctx context.Context, work func() error) error {
	select {
	case r.turn <- struct{}{}:
		defer func() { <-r.turn }()
		return work()
	case <-ctx.Done():
		return ctx.Err()
	}
}

// locked runs work while no other process can add a head. Its caller has the turn.
func (r *Replica) locked(ctx context.Context, work func(context.Context) error) error {
	// Locks are polled for, so without a turnstile a busy daemon would starve commands.
	turnstile, err := r.db.Lock(ctx, "replica turnstile "+r.url)
	if err != nil {
		return err
	}
	lock, err := r.db.Lock(ctx, "replica "+r.url)
	turnstile.Release()
	if err != nil {
		return err
	}
	defer lock.Release()
	return work(lock.Held)
}
