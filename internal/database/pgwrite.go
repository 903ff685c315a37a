package database

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"io"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"
)

// Every writer waits while one holds the lock, so a write's round trips bound the rate of all. It can do with two:
// one begins, locks and asks the queries that are expected, and one sends the deferred statements and commits.

const (
	// beginWrite takes the write lock, and says whether commits wait for a standby. Only remote_apply is stronger
	// than "on". The value is fixed for each transaction, since a reload may lower the session's at any time.
	beginWrite = `SELECT current_setting('synchronous_standby_names') <> '',
		set_config('synchronous_commit',
			CASE current_setting('synchronous_commit') WHEN 'remote_apply' THEN 'remote_apply' ELSE 'on' END, true),
		pg_advisory_xact_lock($1), pg_advisory_xact_lock_shared($2)`

	// A commit whose wait for the standby was cut short is visible all the same, and a retry that finds it writes
	// nothing. PostgreSQL waits only for transactions that wrote to its log, so such a one is given something to write.
	// The log is replicated in order, so all that the transaction has read is then safe too.
	forceWait = "SELECT pg_logical_emit_message(true, 'mir-keyd', '') WHERE txid_current_if_assigned() IS NULL"
)

// pgWrite is a write transaction on PostgreSQL.
type pgWrite struct {
	conn       *sql.Conn
	hasStandby bool
	// answers are those to the expected queries. They hold until the transaction changes something.
	answers []answer
	// deferred has not been sent yet.
	deferred pgx.Batch
}

// begin takes the write lock, and then asks the expected queries. Each is a statement of its own, and so sees all
// that was committed while this one waited for the lock.
func (w *pgWrite) begin(ctx context.Context, schema string, expected []question) error {
	ids := advisoryIDs(schema, "write")
	w.deferred.Queue("BEGIN")
	w.deferred.Queue(beginWrite, ids.own, ids.shared).QueryRow(func(row pgx.Row) error {
		return row.Scan(&w.hasStandby, nil, nil, nil)
	})
	w.deferred.Queue(selectSchemaAndPass).QueryRow(func(row pgx.Row) error {
		var stored int64
		if err := row.Scan(&stored); err != nil {
			return err
		}
		return checkKnown(stored)
	})
	for _, read := range expected {
		w.deferred.Queue(rebind(read.query), read.args...).Query(func(rows pgx.Rows) error {
			a, err := readAnswer(read, rows)
			w.answers = append(w.answers, a)
			return err
		})
	}
	return w.flush(ctx)
}

func (w *pgWrite) flush(ctx context.Context) error {
	batch := w.deferred
	w.deferred = pgx.Batch{}
	if batch.Len() == 0 {
		return nil
	}
	return w.conn.Raw(func(conn any) error {
		return conn.(answeringConn).Conn.Conn().SendBatch(ctx, &batch).Close()
	})
}

func (w *pgWrite) Query(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	asked := question{query: query, args: args}
	if i := slices.IndexFunc(w.answers, func(a answer) bool { return a.to.is(asked) }); i >= 0 {
		return w.conn.QueryContext(context.WithoutCancel(ctx), "", new(w.answers[i]))
	}
	if err := w.flush(ctx); err != nil {
		return nil, err
	}
	return w.conn.QueryContext(ctx, rebind(query), args...)
}

func (w *pgWrite) exec(ctx context.Context, query string, args ...any) (sql.Result, error) {
	return w.execVerbatim(ctx, rebind(query), args...)
}

func (w *pgWrite) execVerbatim(ctx context.Context, query string, args ...any) (sql.Result, error) {
	w.answers = nil
	if err := w.flush(ctx); err != nil {
		return nil, err
	}
	return w.conn.ExecContext(ctx, query, args...)
}

func (w *pgWrite) execLater(query string, args ...any) {
	w.answers = nil
	w.deferred.Queue(rebind(query), args...)
}

// commit sends what was deferred too. PostgreSQL skips all that follows a failed statement.
func (w *pgWrite) commit(ctx context.Context) error {
	if w.hasStandby {
		w.deferred.Queue(forceWait)
	}
	w.deferred.Queue("COMMIT").Exec(func(tag pgconn.CommandTag) error {
		if tag.String() != "COMMIT" { // an earlier failure was overlooked
			return pgx.ErrTxCommitRollback
		}
		return nil
	})
	return w.flush(ctx)
}

// end rolls back unless the transaction has committed, and gives up the connection.
func (w *pgWrite) end(ctx context.Context) {
	_ = w.conn.Raw(func(conn any) error {
		raw := conn.(answeringConn).Conn.Conn().PgConn()
		const idle = 'I'
		if raw.IsClosed() || raw.TxStatus() != idle && raw.Exec(ctx, "ROLLBACK").Close() != nil {
			return driver.ErrBadConn // which ends the connection, and so the transaction
		}
		return nil
	})
	_ = w.conn.Close()
}

// answer is the result of a query that was asked ahead. It implements [driver.Rows].
type answer struct {
	to      question
	columns []string
	rows    [][]any
}

func readAnswer(to question, rows pgx.Rows) (answer, error) {
	a := answer{to: to, columns: make([]string, len(rows.FieldDescriptions()))}
	var err error
	a.rows, err = pgx.CollectRows(rows, func(row pgx.CollectableRow) ([]any, error) { return row.Values() })
	return a, err
}

func (a *answer) Columns() []string { return a.columns }
func (a *answer) Close() error      { return nil }

func (a *answer) Next(values []driver.Value) (err error) {
	if len(a.rows) == 0 {
		return io.EOF
	}
	for i, value := range a.rows[0] {
		values[i], err = driver.DefaultParameterConverter.ConvertValue(value)
		if err != nil {
			return err
		}
	}
	a.rows = a.rows[1:]
	return nil
}

// answeringConn hands an answer back as rows, which only a driver can make.
type answeringConn struct{ *stdlib.Conn }

func (c answeringConn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	if len(args) == 1 {
		if known, ok := args[0].Value.(*answer); ok {
			return known, nil
		}
	}
	return c.Conn.QueryContext(ctx, query, args)
}

type answeringConnector struct{ connector }

func (c answeringConnector) Connect(ctx context.Context) (driver.Conn, error) {
	conn, err := c.server.connect(ctx, false, c.settings...)
	if err != nil {
		return nil, err
	}
	return answeringConn{conn}, nil
}
