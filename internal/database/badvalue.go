package database

import (
	"errors"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
	modernc "modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"
)

// IsBadValue reports whether the database refused a statement for one of its values.
// Nothing was committed then, and the same write without that value may succeed.
func IsBadValue(err error) bool {
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok {
		const dataException, limitExceeded, checkViolation = "22", "54", "23514"
		return strings.HasPrefix(refusal.Code, dataException) ||
			strings.HasPrefix(refusal.Code, limitExceeded) ||
			refusal.Code == checkViolation
	}
	if refusal, ok := errors.AsType[*modernc.Error](err); ok {
		return refusal.Code() == sqlite3.SQLITE_TOOBIG || refusal.Code() == sqlite3.SQLITE_CONSTRAINT_CHECK
	}
	return false
}
