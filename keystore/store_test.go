package keystore_test

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/internal/vault"
	"github.com/mir-keyd/mir-keyd/keystore"
)

func TestMain(m *testing.M) { os.Exit(Run(m)) }

const domain = "shop.example"

func open(t *testing.T, options database.Options) (*database.DB, *vault.Vault, *keystore.Store) {
	db := OpenDatabase(t, options)
	secrets := Must(vault.Open(t.Context(), db, vault.Source{Text: strings.Repeat("ab", 32)}))(t)
	return db, secrets, keystore.NewStore(db, secrets, slog.New(slog.DiscardHandler))
}

func ensure(t *testing.T, store *keystore.Store, settings string, hasClaims bool) error {
	c := Must(config.Parse([]byte("[[domain]]\nname = '"+domain+"'\nwebroot = '.'\n"+settings), "a.toml"))(t)
	return store.Ensure(t.Context(), epoch, c.Domains, func(context.Context, database.Querier, string) (bool, error) { return hasClaims, nil })
}

func TestRotationDestroysThePrivateKeyAndBindsOtherProcesses(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		db, secrets, store := open(t, options)
		OK(t, ensure(t, store, "", false))
		_, err := store.SigningKey(t.Context(), domain)
		Equal(t, "signs before it is seen", errors.Is(err, keystore.ErrNotActive), true)
		Must(store.Update(t.Context(), domain, func(r *keystore.Ring) error {
			see(r, epoch, keystore.Everywhere, 0)
			r.ActivateFirst(epoch)
			return nil
		}))(t)
		first := Must(store.SigningKey(t.Context(), domain))(t)
		Equal(t, "the key may sign", Must(first.Holds(t.Context(), db))(t), true)

		_, _, other := open(t, options)
		rotated := Must(other.Update(t.Context(), domain, func(r *keystore.Ring) error {
			Equal(t, "rotated", rotates(r, epoch.Add(time.Hour)), true)
			return nil
		}))(t)
		Equal(t, "the old key may sign", Must(first.Holds(t.Context(), db))(t), false)
		Equal(t, "stored as it was made", reflect.DeepEqual(Must(store.Load(t.Context(), domain))(t).Keys, rotated.Keys), true)
		for _, entry := range Must(secrets.List(t.Context(), db, "key/"))(t) {
			Equal(t, "the old private key is kept", strings.HasSuffix(entry.Name, rotated.Keys[0].Fingerprint), false)
		}
		var events []string
		for _, e := range Must(store.History(t.Context(), domain))(t) {
			events = append(events, e.Event)
		}
		Equal(t, "history", strings.Join(events, " "), "created created seen seen activated retiring activated created")
	})
}

func TestSubjectsCannotChangeOnceThereAreClaims(t *testing.T) {
	_, _, store := open(t, database.Options{Dir: t.TempDir()})
	imported := "subject_secret_file = '" + WriteFile(t, t.TempDir(), "secret", "from before\r\n") + "'"
	OK(t, ensure(t, store, "", false))
	Fails(t, ensure(t, store, imported, true), "new subject")
	Fails(t, ensure(t, store, "subject = 'sha256'", true), "new subject")
	OK(t, ensure(t, store, imported, false))
	OK(t, ensure(t, store, imported, true))
	OK(t, ensure(t, store, "", true))
	Equal(t, "secret", string(Must(store.SubjectSecret(t.Context(), domain))(t)), "from before")
}
