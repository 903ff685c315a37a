package database

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/mir-keyd/mir-keyd/internal/system/pause"
)

const (
	connectTimeout = 5 * time.Second
	// slowWrite is how long a write may take before the address is asked where it leads now.
	slowWrite = 2 * time.Second
)

var errReadOnly = errors.New("PostgreSQL is a standby, or set to be read-only; point database at the primary")

// server makes every connection of a process, and keeps them all on one node: the primary that the URL leads to now.
type server struct {
	// hosts has one entry for each host in the URL.
	hosts    []*pgx.ConnConfig
	settings []setting
	// cancelledWaits counts the commits that stopped waiting for the synchronous standby.
	cancelledWaits atomic.Int64

	mu sync.Mutex
	// first is the host to try first.
	first int
	// primary is the start time of the last primary that was reached, which tells it from any other.
	primary string
	// dropped is closed to end all connections made so far, and then replaced.
	dropped chan struct{}
}

func newServer(address string) (*server, error) {
	config, err := pgx.ParseConfig(address)
	if err != nil { // not wrapped: it quotes the address, which may hold a password
		return nil, errors.New("database is not a valid PostgreSQL URL; write postgres://user:password@host/name")
	}
	s := &server{settings: takeSettings(config.RuntimeParams), dropped: make(chan struct{})}
	config.ConnectTimeout = cmp.Or(config.ConnectTimeout, connectTimeout)
	config.ValidateConnect = nil
	config.OnNotice = func(_ *pgconn.PgConn, notice *pgconn.Notice) {
		// The text is translated, and the code is that of any warning.
		if notice.Routine == "SyncRepWaitForLSN" {
			s.cancelledWaits.Add(1)
		}
	}
	s.hosts = splitHosts(config)
	return s, nil
}

// splitHosts returns a configuration for each host. pgx would always try them in the order of the URL, and so wait
// for a vanished one before each connection.
func splitHosts(config *pgx.ConnConfig) []*pgx.ConnConfig {
	var hosts []*pgx.ConnConfig
	add := func(way *pgconn.FallbackConfig) {
		for _, host := range hosts {
			if host.Host == way.Host && host.Port == way.Port { // once with TLS, once without
				host.Fallbacks = append(host.Fallbacks, way)
				return
			}
		}
		host := config.Copy()
		host.Host = way.Host
		host.Port = way.Port
		host.TLSConfig = way.TLSConfig
		host.Fallbacks = nil
		hosts = append(hosts, host)
	}
	add(&pgconn.FallbackConfig{Host: config.Host, Port: config.Port, TLSConfig: config.TLSConfig})
	for _, way := range config.Fallbacks {
		add(way)
	}
	return hosts
}

// eachHost returns the first connection that open can make.
func eachHost[C any](s *server, open func(*pgx.ConnConfig) (C, error)) (conn C, err error) {
	s.mu.Lock()
	first := s.first
	s.mu.Unlock()

	var failures []error
	for i := range s.hosts {
		index := (first + i) % len(s.hosts)
		conn, err = open(s.hosts[index].Copy())
		if err == nil {
			s.mu.Lock()
			s.first = index
			s.mu.Unlock()
			return conn, nil
		}
		if errors.Is(err, errReadOnly) { // without pgx's words about its hooks
			err = fmt.Errorf("%s, port %d: %w", s.hosts[index].Host, s.hosts[index].Port, errReadOnly)
		}
		failures = append(failures, err)
	}
	err = errors.Join(failures...)
	if errors.Is(err, errReadOnly) {
		return conn, err
	}
	if unknown, ok := errors.AsType[*unknownSettingError](err); ok {
		return conn, unknown
	}
	return conn, fmt.Errorf("cannot reach PostgreSQL: %w", err)
}

// connect returns a connection that is ready for use.
func (s *server) connect(ctx context.Context, allowReadOnly bool, more ...setting) (*stdlib.Conn, error) {
	return eachHost(s, func(host *pgx.ConnConfig) (*stdlib.Conn, error) {
		var dropped chan struct{}
		// Unlike later hooks, this one is under the connect timeout, and a refusal leads on to the host's next address.
		host.ValidateConnect = func(ctx context.Context, conn *pgconn.PgConn) (err error) {
			if err := applySettings(ctx, conn, slices.Concat(s.settings, more)); err != nil {
				return err
			}
			dropped, err = s.admit(ctx, conn, allowReadOnly)
			return err
		}
		skipDropped := stdlib.OptionResetSession(func(context.Context, *pgx.Conn) error {
			select {
			case <-dropped:
				return driver.ErrBadConn
			default:
				return nil
			}
		})
		conn, err := stdlib.GetConnector(*host, skipDropped).Connect(ctx)
		if err != nil {
			return nil, err
		}
		ready := conn.(*stdlib.Conn)
		go closeWhen(dropped, ready.Conn().PgConn())
		return ready, nil
	})
}

// closeWhen closes the socket under a connection, which ends a query in progress.
func closeWhen(dropped <-chan struct{}, conn *pgconn.PgConn) {
	select {
	case <-dropped:
		_ = conn.Conn().Close()
	case <-conn.CleanupDone():
	}
}

// admit checks a new connection, and returns the channel that is to end it. One to a new primary ends all others.
func (s *server) admit(ctx context.Context, conn *pgconn.PgConn, allowReadOnly bool) (chan struct{}, error) {
	started, err := askPrimary(ctx, conn)
	if errors.Is(err, errReadOnly) && allowReadOnly {
		err = nil
	}
	if err != nil {
		return nil, err
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if started != "" && started != s.primary {
		s.primary = started
		s.dropLocked()
	}
	return s.dropped, nil
}

// askPrimary returns when the node started, or fails with [errReadOnly].
func askPrimary(ctx context.Context, conn *pgconn.PgConn) (string, error) {
	started, err := askText(ctx, conn, `SELECT extract(epoch FROM pg_postmaster_start_time())
		WHERE current_setting('transaction_read_only') = 'off'`)
	if err == nil && started == "" {
		return "", errReadOnly
	}
	return started, err
}

// askText returns a query's first value, if any. It prepares no statement, and so leaves nothing in the session.
func askText(ctx context.Context, conn *pgconn.PgConn, query string) (string, error) {
	results, err := conn.Exec(ctx, query).ReadAll()
	if err != nil || len(results[0].Rows) == 0 {
		return "", err
	}
	return string(results[0].Rows[0][0]), nil
}

func (s *server) sawPrimary() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.primary != ""
}

// leave ends every connection to a node that is silent or read-only, and tries its host last from now on.
func (s *server) leave() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.first = (s.first + 1) % len(s.hosts)
	s.dropLocked()
}

func (s *server) dropLocked() {
	close(s.dropped)
	s.dropped = make(chan struct{})
}

// watchWrite makes a new connection now and then until the write is done. A primary that was replaced but still runs
// answers everything except commits, which wait for its standby. Only a new connection finds the successor.
func (s *server) watchWrite(ctx context.Context) (done func()) {
	writing, cancel := context.WithCancel(ctx)
	slow := time.AfterFunc(slowWrite, func() {
		for ok := true; ok; ok = pause.For(writing, slowWrite) {
			if conn, err := s.connect(writing, false); err == nil {
				_ = conn.Close()
			}
		}
	})
	return func() {
		slow.Stop()
		cancel()
	}
}

// connector gives a pool of database/sql its connections.
type connector struct {
	server    *server
	onlyReads bool
	// settings are made after the server's.
	settings []setting
}

// Connect lets a process read from a standby until it has seen a primary, so that a backup can be taken there.
func (c connector) Connect(ctx context.Context) (driver.Conn, error) {
	conn, err := c.server.connect(ctx, false, c.settings...)
	if errors.Is(err, errReadOnly) && c.onlyReads && !c.server.sawPrimary() {
		conn, err = c.server.connect(ctx, true, c.settings...)
	}
	if err != nil {
		return nil, err
	}
	return conn, nil
}

func (connector) Driver() driver.Driver { return stdlib.GetDefaultDriver() }
