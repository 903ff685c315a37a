package backup_test

import (
	"bytes"
	"encoding/gob"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"strings"
	"testing"

	"filippo.io/age"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/feature/backup"
	"github.com/mir-keyd/mir-keyd/internal/node"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/registry"
)

// A backup holds the master key, so whoever can open one can unseal every secret in
// it. It must hold no key that signs, and every secret that a restore cannot make anew.
func TestABackupLeavesOutTheSigningKeys(t *testing.T) {
	t.Run("sqlite", func(t *testing.T) { checkSecretsInBackup(t, "") })
	t.Run("postgres", func(t *testing.T) { checkSecretsInBackup(t, StartPostgres(t).NewDatabase(t)) })
}

const secretsTestSettings = `database = %q
[[domain]]
name = "a.example"
webroot = "a"
[[domain]]
name = "b.example"
webroot = "b"
`

func checkSecretsInBackup(t *testing.T, databaseURL string) {
	ctx := t.Context()
	settings := fmt.Appendf(nil, secretsTestSettings, databaseURL)
	c := Must(config.Parse(settings, WriteFile(t, t.TempDir(), "mir-keyd.toml", settings)))(t)
	n := Must(node.Open(ctx, c, slog.New(slog.DiscardHandler)))(t)
	defer n.DB.Close()

	identity := Must(age.GenerateX25519Identity())(t)
	installation := backup.Installation{Config: c, DB: n.DB, Vault: n.Vault}
	var file bytes.Buffer
	Must(installation.Write(ctx, &file, []age.Recipient{identity.Recipient()}, func(int) {}))(t)
	plain := Must(io.ReadAll(Must(age.Decrypt(&file, identity))(t)))(t)

	Equal(t, "secrets in the backup", secretNamesInBackup(t, plain),
		"check idempotency subject/a.example subject/b.example")

	signingKeys := Must(n.Vault.List(ctx, n.DB, keystore.PrivateKeyPrefix))(t)
	signingKeys = append(signingKeys, Must(n.Vault.List(ctx, n.DB, registry.LogSecret))(t)...)
	Equal(t, "signing keys: two for each domain, and the log's", len(signingKeys), 5)
	for _, key := range signingKeys {
		sealed := Must(database.Value[[]byte](ctx, n.DB, "SELECT sealed FROM secrets WHERE name = ?", key.Name))(t)
		opened := Must(n.Vault.Get(ctx, n.DB, key.Name))(t)
		Equal(t, key.Name+" is in the backup, sealed", bytes.Contains(plain, sealed), false)
		Equal(t, key.Name+" is in the backup, in the clear", bytes.Contains(plain, opened), false)
	}
}

// secretNamesInBackup reads a decrypted backup itself, since a restore would hide
// the keys by destroying them.
func secretNamesInBackup(t *testing.T, plain []byte) string {
	decoder := gob.NewDecoder(bytes.NewReader(plain))
	OK(t, decoder.Decode(new(backup.Header)))
	var names []string
	for {
		var rows database.Rows
		OK(t, decoder.Decode(&rows))
		switch rows.Table {
		case "secrets":
			for row := range slices.Chunk(rows.Values, len(rows.Columns)) {
				names = append(names, row[slices.Index(rows.Columns, "name")].(string))
			}
		case "":
			slices.Sort(names)
			return strings.Join(names, " ")
		}
	}
}
