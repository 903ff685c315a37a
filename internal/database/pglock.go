package database

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/mir-keyd/mir-keyd/internal/system/pause"
)

const (
	heartbeatInterval = time.Second
	// silenceLimit is how long a node may take over a trivial query before it counts as gone.
	silenceLimit = 4 * time.Second
)

// lockIDs are the two advisory locks that make up one lock. Advisory locks belong to the whole database, so own, which
// is taken exclusively, has the schema in it. Earlier releases know only shared, and take that exclusively. Taking it
// in shared mode keeps them out, and no installation of this release.
type lockIDs struct{ own, shared int64 }

func advisoryIDs(schema, name string) lockIDs {
	return lockIDs{own: lockID("\x00" + schema + "\x00" + name), shared: lockID(name)}
}

const (
	takeLock = `SELECT CASE
		WHEN NOT pg_try_advisory_lock($1) THEN false
		WHEN pg_try_advisory_lock_shared($2) THEN true
		ELSE NOT pg_advisory_unlock($1) END`
	releaseLock = "SELECT pg_advisory_unlock_shared($2), pg_advisory_unlock($1)"
)

// lockKeeper holds all of a process's named locks in one session, however many there are. Its heartbeat on that
// session is also how the process learns that the primary has gone.
type lockKeeper struct {
	server *server
	schema string

	// turn guards current, and the use of its connection.
	turn    chan struct{}
	current *lockSession
	// taken has the names that are held here. PostgreSQL would grant a session its own lock again.
	taken sync.Map

	stop    context.CancelFunc
	beating sync.WaitGroup
}

type lockSession struct {
	conn *pgx.Conn
	// alive ends with the session, and so with its locks.
	alive context.Context
	end   context.CancelFunc
}

func startLockKeeper(server *server, schema string) *lockKeeper {
	ctx, stop := context.WithCancel(context.Background())
	k := &lockKeeper{server: server, schema: schema, turn: make(chan struct{}, 1), stop: stop}
	k.beating.Go(func() {
		for pause.For(ctx, heartbeatInterval) {
			_, _ = k.use(ctx, func(ctx context.Context, conn *pgx.Conn) error {
				_, err := askPrimary(ctx, conn.PgConn())
				return err
			})
		}
	})
	return k
}

// use runs query in the session, which it opens if need be.
func (k *lockKeeper) use(ctx context.Context, query func(context.Context, *pgx.Conn) error) (*lockSession, error) {
	select {
	case k.turn <- struct{}{}:
		defer func() { <-k.turn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if k.current == nil {
		conn, err := k.server.connect(ctx, false)
		if err != nil {
			return nil, err
		}
		alive, end := context.WithCancel(context.Background())
		k.current = &lockSession{conn: conn.Conn(), alive: alive, end: end}
	}
	session := k.current
	return session, k.run(query)
}

// run takes no caller's context, since cancelling a query would end everybody's locks. After a failure nobody knows
// which locks the session holds, so it is ended.
func (k *lockKeeper) run(query func(context.Context, *pgx.Conn) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), silenceLimit)
	defer cancel()
	err := query(ctx, k.current.conn)
	if err == nil {
		return nil
	}
	if ctx.Err() != nil || errors.Is(err, errReadOnly) {
		k.server.leave()
	}
	k.endSession()
	return err
}

func (k *lockKeeper) endSession() {
	k.current.end()
	ctx, cancel := context.WithTimeout(context.Background(), silenceLimit)
	defer cancel()
	_ = k.current.conn.Close(ctx)
	k.current = nil
}

func (k *lockKeeper) tryLock(ctx context.Context, name string) (*Lock, error) {
	if _, taken := k.taken.LoadOrStore(name, true); taken {
		return nil, ErrLocked
	}
	ids := advisoryIDs(k.schema, name)
	var got bool
	session, err := k.use(ctx, func(ctx context.Context, conn *pgx.Conn) error {
		return conn.QueryRow(ctx, takeLock, ids.own, ids.shared).Scan(&got)
	})
	if err == nil && !got {
		err = ErrLocked
	}
	if err != nil {
		k.taken.Delete(name)
		return nil, err
	}

	held, lose := context.WithCancel(ctx)
	forget := context.AfterFunc(session.alive, lose)
	release := sync.OnceFunc(func() {
		forget()
		lose()
		k.release(session, ids)
		k.taken.Delete(name)
	})
	return &Lock{Held: held, Release: release}, nil
}

func (k *lockKeeper) release(session *lockSession, ids lockIDs) {
	select {
	case k.turn <- struct{}{}:
		defer func() { <-k.turn }()
	case <-session.alive.Done():
		return
	}
	if k.current == session {
		_ = k.run(func(ctx context.Context, conn *pgx.Conn) error { // a failure releases it too
			_, err := conn.Exec(ctx, releaseLock, ids.own, ids.shared)
			return err
		})
	}
}

func (k *lockKeeper) close() {
	k.stop()
	k.beating.Wait()
	k.turn <- struct{}{}
	defer func() { <-k.turn }()
	if k.current != nil {
		k.endSession()
	}
}
