package token_test

import (
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/internal/token"
)

// A commit does not check expiry again, so a remembered token must expire on time.
func TestARememberedTokenExpiresOnTime(t *testing.T) {
	clock := NewClock()
	store := token.NewStore(OpenDatabase(t, database.Options{Dir: t.TempDir()}), clock.Now)
	expires := clock.Now().Add(time.Minute)
	secret := Must(store.Create(t.Context(), &token.Token{Name: "app", Expires: &expires}))(t)

	clock.Advance(time.Minute - 1)
	Must(store.Find(t.Context(), secret, time.Hour))(t)
	clock.Advance(1)
	_, err := store.Find(t.Context(), secret, time.Hour)
	Equal(t, "at its expiry", err, token.ErrInvalid)
}

// A revoked token is remembered no longer than the caller allows, whichever way the clock moves.
func TestARevokedTokenIsNotRememberedForLong(t *testing.T) {
	for _, step := range []time.Duration{time.Second, -time.Hour} {
		clock := NewClock()
		store := token.NewStore(OpenDatabase(t, database.Options{Dir: t.TempDir()}), clock.Now)
		secret := Must(store.Create(t.Context(), &token.Token{Name: "app"}))(t)
		Must(store.Find(t.Context(), secret, time.Second))(t)

		OK(t, store.Revoke(t.Context(), "app"))
		clock.Advance(step)
		_, err := store.Find(t.Context(), secret, time.Second)
		Equal(t, "after "+step.String(), err, token.ErrInvalid)
	}
}
