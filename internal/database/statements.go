package database

import (
	"context"
	"database/sql"
	"sync"
)

// statements keeps statements prepared; compiling costs more than most of them.
type statements struct {
	prepare func(context.Context, string) (*sql.Stmt, error)
	// uninterrupted ignores cancellation, which costs a goroutine a statement and
	// would roll back a transaction that others share.
	uninterrupted bool
	byText        sync.Map
}

func (s *statements) get(ctx context.Context, query string) (context.Context, *sql.Stmt, error) {
	if s.uninterrupted {
		ctx = context.Background()
	}
	if known, ok := s.byText.Load(query); ok {
		return ctx, known.(*sql.Stmt), nil
	}
	fresh, err := s.prepare(ctx, query)
	if err != nil {
		return ctx, nil, err
	}
	known, raced := s.byText.LoadOrStore(query, fresh)
	if raced {
		err = fresh.Close()
	}
	return ctx, known.(*sql.Stmt), err
}

func (s *statements) Query(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	ctx, statement, err := s.get(ctx, query)
	if err != nil {
		return nil, err
	}
	return statement.QueryContext(ctx, args...)
}

func (s *statements) exec(ctx context.Context, query string, args ...any) (sql.Result, error) {
	ctx, statement, err := s.get(ctx, query)
	if err != nil {
		return nil, err
	}
	return statement.ExecContext(ctx, args...)
}

func (s *statements) closeAll() {
	for _, statement := range s.byText.Range {
		_ = statement.(*sql.Stmt).Close()
	}
}
