package vault_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/internal/vault"
)

func open(t *testing.T) (*database.DB, vault.Source, *vault.Vault) {
	dir := t.TempDir()
	db, source := OpenDatabase(t, database.Options{Dir: dir}), vault.Source{File: filepath.Join(dir, "master.key")}
	v := Must(vault.Open(t.Context(), db, source))(t)
	for _, name := range []string{"a", "b"} {
		Must(v.Ensure(t.Context(), name, func() ([]byte, error) { return []byte("secret " + name), nil }))(t)
	}
	return db, source, v
}

func TestOnlyTheFirstMasterKeyOpensTheDatabase(t *testing.T) {
	db, source, _ := open(t)
	key := string(Must(os.ReadFile(source.File))(t))
	OK(t, os.Remove(source.File))
	_, err := vault.Open(t.Context(), db, source)
	Fails(t, err, "is missing")
	_, err = os.Stat(source.File)
	Fails(t, err, "no such file")

	_, err = vault.Open(t.Context(), db, vault.Source{Text: strings.Repeat("ab", 32)})
	Fails(t, err, "not the master key")

	WriteFile(t, "", source.File, "\uFEFF"+strings.ToUpper(strings.TrimSpace(key))+"\r\n")
	Equal(t, "secret", string(Must(Must(vault.Open(t.Context(), db, source))(t).Get(t.Context(), db, "a"))(t)), "secret a")
}

func TestASecretIsBoundToItsName(t *testing.T) {
	db, _, v := open(t)
	Must(db.Exec(t.Context(), "UPDATE secrets SET sealed = (SELECT sealed FROM secrets WHERE name = 'b') WHERE name = 'a'"))(t)
	_, err := v.Get(t.Context(), db, "a")
	Fails(t, err, "damaged")
}
