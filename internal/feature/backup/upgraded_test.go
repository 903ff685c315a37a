package backup_test

import (
	"fmt"
	"io"
	"log/slog"
	"sync"
	"testing"

	"filippo.io/age"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/feature/backup"
	"github.com/mir-keyd/mir-keyd/internal/node"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestABackupFailsIfAMigrationOvertakesIt(t *testing.T) {
	ctx := t.Context()
	settings := fmt.Appendf(nil, secretsTestSettings, StartPostgres(t).NewDatabase(t))
	c := Must(config.Parse(settings, WriteFile(t, t.TempDir(), "mir-keyd.toml", settings)))(t)
	n := Must(node.Open(ctx, c, slog.New(slog.DiscardHandler)))(t)
	defer n.DB.Close()

	// A new type makes PostgreSQL rewrite the table, which then looks empty to the backup's snapshot.
	const script = `ALTER TABLE keys ALTER COLUMN position TYPE INTEGER;
		INSERT INTO schema_versions (version_id, is_applied) VALUES (999, TRUE)`
	migrate := sync.OnceFunc(func() { Must(n.DB.Exec(ctx, script))(t) })

	recipient := Must(age.GenerateX25519Identity())(t).Recipient()
	installation := backup.Installation{Config: c, DB: n.DB, Vault: n.Vault}
	_, err := installation.Write(ctx, io.Discard, []age.Recipient{recipient}, func(int) { migrate() })
	Fails(t, err, "schema 999", "upgrade mir-keyd")
}
