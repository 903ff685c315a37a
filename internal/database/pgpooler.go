package database

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

var errSharedSessions = errors.New("the pooler in front of PostgreSQL is in transaction mode or statement mode, " +
	"but locks belong to sessions; set pool_mode = session for this database in PgBouncer, or connect directly")

// checkPooler reports whether a pooler is in front of PostgreSQL, and fails if it shares sessions between clients.
// It runs before anything is set, prepared or locked, since that would stay behind for the pooler's other clients.
func (s *server) checkPooler(ctx context.Context) (pooled bool, err error) {
	var host *pgx.ConnConfig
	one, err := eachHost(s, func(candidate *pgx.ConnConfig) (*pgconn.PgConn, error) {
		host = candidate
		return pgconn.ConnectConfig(ctx, &candidate.Config)
	})
	if err != nil {
		return false, err
	}
	defer one.Close(ctx)

	backend, err := askBackend(ctx, host, one)
	if err != nil {
		return false, err
	}
	// A pooler makes up the process ID that it gives a client.
	if backend == strconv.FormatUint(uint64(one.PID()), 10) {
		return false, nil
	}

	other, err := pgconn.ConnectConfig(ctx, &host.Config)
	if err != nil {
		return true, fmt.Errorf("cannot reach PostgreSQL: %w", err)
	}
	defer other.Close(ctx)
	return true, checkOwnSessions(ctx, host, one, other)
}

// checkOwnSessions fails unless each of two clients keeps a backend to itself. An idle pooler in another mode gives
// both the same one; a busy one, or one that takes its backends in turn, soon gives a client a different one.
func checkOwnSessions(ctx context.Context, host *pgx.ConnConfig, one, other *pgconn.PgConn) error {
	const rounds = 8
	owners := map[string]*pgconn.PgConn{}
	for range rounds {
		for _, client := range []*pgconn.PgConn{one, other, other, one} {
			backend, err := askBackend(ctx, host, client)
			if err != nil {
				return err
			}
			if owners[backend] == nil {
				owners[backend] = client
			}
			if owners[backend] != client || len(owners) > 2 {
				return errSharedSessions
			}
		}
	}
	return nil
}

func askBackend(ctx context.Context, host *pgx.ConnConfig, conn *pgconn.PgConn) (string, error) {
	bounded, cancel := context.WithTimeout(ctx, host.ConnectTimeout)
	defer cancel()
	backend, err := askText(bounded, conn, "SELECT pg_backend_pid()")
	switch {
	case err == nil:
		return backend, nil
	case bounded.Err() != nil && ctx.Err() == nil:
		const format = "the pooler in front of PostgreSQL gave no connection in %s; check that it reaches the " +
			"server, and that its pool (PgBouncer's default_pool_size) has %d for each mir-keyd process"
		return "", fmt.Errorf(format, host.ConnectTimeout, pooledReaders+2)
	default:
		return "", fmt.Errorf("cannot reach PostgreSQL: %w", err)
	}
}
