package backup

import (
	"context"
	"encoding/gob"
	"io"

	"filippo.io/age"

	"github.com/mir-keyd/mir-keyd/internal/database"
)

// Part is a backup of some tables, or of all. A replica keeps all but the ledger in parts.
type Part struct {
	// Header needs neither Format nor Schema.
	Header     Header
	Tables     []string
	Recipients []age.Recipient
	// Written is told of each chunk of rows.
	Written func(database.Rows)
}

// Write streams the part from a snapshot of db.
func (p Part) Write(ctx context.Context, db *database.DB, q database.Querier, file io.Writer) error {
	sealed, err := age.Encrypt(file, p.Recipients...)
	if err != nil {
		return err
	}
	p.Header.Format = formatVersion
	p.Header.Schema = database.SchemaVersion()
	encoder := gob.NewEncoder(sealed)
	if err := encoder.Encode(p.Header); err != nil {
		return err
	}
	err = database.Export(ctx, q, p.Tables, func(rows database.Rows) error {
		rows = withoutSigningKeys(rows)
		p.Written(rows)
		return encoder.Encode(rows)
	})
	if err != nil {
		return err
	}
	// On PostgreSQL, a table that a migration has rebuilt meanwhile looks empty to the snapshot.
	if err := db.CheckSchema(ctx); err != nil {
		return err
	}
	if err := encoder.Encode(database.Rows{}); err != nil {
		return err
	}
	return sealed.Close()
}
