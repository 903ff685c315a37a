// Package backup writes an installation to one encrypted file, and brings it back
// in a way that does no harm however old the file is.
package backup

import (
	"context"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"filippo.io/age"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/vault"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/registry"
)

// Installation is what a backup is taken of.
type Installation struct {
	Config *config.Config
	DB     *database.DB
	Vault  *vault.Vault
}

// Write streams one consistent state, while signing goes on.
func (n Installation) Write(
	ctx context.Context, file io.Writer, recipients []age.Recipient, progress func(rows int),
) (Header, error) {
	header, err := n.newHeader(ctx)
	if err != nil {
		return header, err
	}
	err = n.DB.Snapshot(ctx, func(q database.Querier) (err error) {
		header.MasterKey, err = n.Vault.ExportKey(ctx, q)
		if err != nil {
			return err
		}
		header.Claims, err = registry.SizeIn(ctx, q)
		if err != nil {
			return err
		}
		whole := Part{Header: header, Tables: database.Tables(), Recipients: recipients}
		whole.Written = func(rows database.Rows) { progress(rows.Count()) }
		return whole.Write(ctx, n.DB, q, file)
	})
	return header, err
}

// newHeader fills in all that need not come from the same snapshot as the rows.
func (n Installation) newHeader(ctx context.Context) (Header, error) {
	log, err := registry.OpenLog(ctx, n.Vault, n.Config.Hostname())
	if err != nil {
		return Header{}, err
	}
	file, err := os.Stat(n.Config.Path)
	if err != nil {
		return Header{}, err
	}
	settings, err := os.ReadFile(n.Config.Path)
	if err != nil {
		return Header{}, err
	}
	return Header{
		Format:       formatVersion,
		Schema:       database.SchemaVersion(),
		Taken:        time.Now().UTC().Truncate(time.Microsecond),
		LogOrigin:    log.Origin,
		Settings:     settings,
		SettingsMode: file.Mode().Perm(),
	}, nil
}

// withoutSigningKeys leaves out the private keys of domains and of the log. A restore
// would never use them, and so a stolen backup cannot sign.
func withoutSigningKeys(rows database.Rows) database.Rows {
	if rows.Table != "secrets" {
		return rows
	}
	kept := database.Rows{Table: rows.Table, Columns: rows.Columns}
	for row := range slices.Chunk(rows.Values, len(rows.Columns)) {
		name := row[slices.Index(rows.Columns, "name")].(string)
		signs := name == registry.LogSecret || strings.HasPrefix(name, keystore.PrivateKeyPrefix)
		if !signs {
			kept.Values = append(kept.Values, row...)
		}
	}
	return kept
}

// Born returns the earliest sign of life of an installation, or of those it was restored from.
func Born(ctx context.Context, db *database.DB) (born time.Time, err error) {
	const earliest = `SELECT MIN(at) FROM (
		SELECT MIN(at) AS at FROM key_events
		UNION ALL SELECT MIN(modified) FROM secrets
		UNION ALL SELECT ingested FROM claims WHERE seq = 1) AS signs`
	_, err = database.Row(ctx, db, earliest)(database.Time(&born))
	return born, err
}
