package database_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// connect returns a session that is not mir-keyd's.
func connect(t *testing.T, address string) *pgconn.PgConn {
	conn := Must(pgconn.Connect(t.Context(), address))(t)
	t.Cleanup(func() { _ = conn.Close(context.Background()) })
	return conn
}

// run returns the first row, if there is one.
func run(t *testing.T, conn *pgconn.PgConn, query string) string {
	t.Helper()
	rows := Must(conn.Exec(t.Context(), query).ReadAll())(t)[0].Rows
	if len(rows) == 0 {
		return ""
	}
	return string(bytes.Join(rows[0], []byte(" ")))
}

func isLocked(t *testing.T, db *database.DB, name string) bool {
	lock, err := db.TryLock(t.Context(), name)
	if errors.Is(err, database.ErrLocked) {
		return true
	}
	OK(t, err)
	lock.Release()
	return false
}

func TestInstallationsInTwoSchemasShareNoLock(t *testing.T) {
	t.Parallel()
	address := PostgresURL(t)
	run(t, connect(t, address), "CREATE SCHEMA other")
	one := open(t, address)
	other := open(t, address+"&search_path=other")
	same := open(t, address+"&search_path=public,other")

	defer Must(one.TryLock(t.Context(), "forward"))(t).Release()
	Equal(t, "locked in another schema", isLocked(t, other, "forward"), false)
	Equal(t, "locked in the same schema", isLocked(t, same, "forward"), true)
	OK(t, one.Write(t.Context(), func(*database.Tx) error {
		_, err := other.Exec(t.Context(), addErasure)
		return err
	}))
}

// asReleased returns a call of a lock function as the first releases make it.
func asReleased(function, name string) string {
	sum := sha256.Sum256([]byte("mir-keyd " + name))
	return fmt.Sprintf("SELECT %s(%d)", function, int64(binary.BigEndian.Uint64(sum[:])))
}

func TestAnEarlierReleaseAndThisOneExcludeEachOther(t *testing.T) {
	t.Parallel()
	address := PostgresURL(t)
	released := connect(t, address)
	run(t, released, "CREATE SCHEMA own")
	for _, schema := range []string{"public", "own"} {
		db := open(t, address+"&search_path="+schema)
		lock := Must(db.TryLock(t.Context(), "a"))(t)
		Equal(t, "it gets our lock", run(t, released, asReleased("pg_try_advisory_lock", "a")), "f")
		lock.Release()
		Equal(t, "it gets a free lock", run(t, released, asReleased("pg_try_advisory_lock", "a")), "t")
		Equal(t, "its lock holds", isLocked(t, db, "a"), true)
		run(t, released, asReleased("pg_advisory_unlock", "a"))
		Equal(t, "our try left a lock", isLocked(t, open(t, address+"&search_path="+schema), "a"), false)

		OK(t, db.Write(t.Context(), func(*database.Tx) error {
			Equal(t, "it writes beside us", run(t, released, asReleased("pg_try_advisory_xact_lock", "write")), "f")
			return nil
		}))
	}
}

func TestASchemaThatCannotBeUsedIsNamed(t *testing.T) {
	t.Parallel()
	address := PostgresURL(t)
	for _, path := range []string{"absent", "absent,public", "$user,absent,public"} {
		Fails(t, refusal(t, address+"&search_path="+path), `"absent"`, "does not exist", "CREATE SCHEMA")
	}

	admin := connect(t, address)
	role := "guest_" + run(t, admin, "SELECT current_database()")
	run(t, admin, "REVOKE CREATE ON SCHEMA public FROM PUBLIC; CREATE ROLE "+role+" LOGIN")
	guest := strings.Replace(address, "mir@", role+"@", 1)
	Fails(t, refusal(t, guest), role, `GRANT CREATE ON SCHEMA "public"`)

	// An installation that exists needs neither.
	open(t, address)
	run(t, admin, "GRANT ALL ON ALL TABLES IN SCHEMA public TO "+role)
	Must(open(t, guest+"&search_path=absent,public").Exec(t.Context(), addErasure))(t)
}
