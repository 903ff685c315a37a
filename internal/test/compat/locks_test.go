//go:build compat

package compat

import (
	"errors"
	"net/http"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestAReleaseAndTodayExcludeEachOtherInOneSchema(t *testing.T) {
	eachRelease(t, func(t *testing.T, released tree) {
		address := PostgresURL(t) + "&search_path=own"
		conn := Must(pgx.Connect(t.Context(), address))(t)
		defer conn.Close(t.Context())
		Must(conn.Exec(t.Context(), "CREATE SCHEMA own"))(t)
		older := newInstall(t, released, address).configure()
		older.token = older.newToken("app")
		older.serve()

		db := OpenDatabase(t, database.Options{URL: address})
		Eventually(t, "the release's lock keeps us out", func() bool {
			lock, err := db.TryLock(t.Context(), "recheck")
			if err == nil {
				lock.Release()
			}
			return errors.Is(err, database.ErrLocked)
		})

		answered := make(chan response, 1)
		OK(t, db.Write(t.Context(), func(*database.Tx) error {
			go func() { answered <- older.post("/v1/sign", event) }()
			Eventually(t, "the release waits for our write", func() (waits bool) {
				const query = `SELECT EXISTS (SELECT FROM pg_stat_activity
					WHERE datname = current_database() AND wait_event = 'advisory')`
				OK(t, conn.QueryRow(t.Context(), query).Scan(&waits))
				return waits
			})
			return nil
		}))
		if r := <-answered; !(upgrade{from: released, to: today}).migrates(t) {
			r.want(http.StatusCreated)
		}
	})
}
