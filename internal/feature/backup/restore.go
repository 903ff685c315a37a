package backup

import (
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/audit"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/vault"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/publisher"
	"github.com/mir-keyd/mir-keyd/registry"
)

// Restoration says how to restore.
type Restoration struct {
	Config *config.Config
	// DB is the empty database to restore into, and MasterKey where its key goes.
	DB        *database.DB
	MasterKey vault.Source
	// Documents are saved copies of mir.json, by domain.
	Documents map[string]keystore.Evidence
	// Registries are asked for key history. They are believed, so the operator must name them.
	Registries []string
	// Force restores a domain for which no source has survived.
	Force      bool
	DropTokens bool
	Progress   func(rows int)
}

// Restored is what a restore did.
type Restored struct {
	Taken     time.Time `json:"taken"`
	Claims    int64     `json:"claims"`
	LogOrigin string    `json:"logOrigin"`
	// Sources lists, by domain, where its latest keys were read.
	Sources map[string][]string `json:"sources"`
	Keys    []publisher.KeyInfo `json:"keys"`
	// Adopted are the fingerprints of keys that only a source had.
	Adopted  []string `json:"adopted"`
	Warnings []string `json:"warnings"`
	// Current is set if the source was a replica, which lacks no later token or erasure.
	Current bool `json:"current"`
	// Lost is what may have come into being after the backup, and is not back.
	Lost []Loss `json:"lost"`
}

// Run restores in one transaction, so that no crash leaves the backup's keys in force.
// It publishes nothing.
func (r Restoration) Run(ctx context.Context, backup Source) (Restored, error) {
	done := Restored{Taken: backup.Taken, Claims: backup.Claims, Current: backup.Current}
	done.Sources = map[string][]string{}
	if err := database.CheckEmpty(ctx, r.DB); err != nil {
		return done, fmt.Errorf("%w; restore into a new data_dir or database, or move that one away first", err)
	}
	masterKey, err := r.MasterKey.Fetch(ctx)
	if err != nil {
		return done, err
	}
	surveys, err := r.surveyAll(ctx, backup.Current)
	if err != nil {
		return done, err
	}
	if !backup.Current {
		r.nameLosses(&done)
	}
	err = r.DB.Write(ctx, func(tx *database.Tx) error {
		if err := r.loadRows(ctx, tx, backup); err != nil {
			return err
		}
		if err := r.note(ctx, tx, backup); err != nil {
			return err
		}
		secrets, err := vault.Adopt(ctx, r.DB, tx, backup.MasterKey, masterKey)
		if err != nil {
			return err
		}
		// The ledger may have grown since, and the old identity must never sign a second history.
		done.LogOrigin = newOrigin(backup.LogOrigin)
		logKeys, err := registry.NewLogKeys(done.LogOrigin)
		if err != nil {
			return err
		}
		if err := secrets.Put(ctx, tx, registry.LogSecret, logKeys); err != nil {
			return err
		}
		keys := keystore.NewStore(r.DB, secrets, slog.New(slog.DiscardHandler))
		err = r.recoverDomains(ctx, tx, keys, surveys, &done)
		if err != nil || backup.Finish == nil {
			return err
		}
		_, logKey, _ := strings.Cut(string(logKeys), "\n")
		return backup.Finish(ctx, tx, logKey)
	})
	return done, err
}

// note adds the restore to the administrative changes that came back with the rows.
func (r Restoration) note(ctx context.Context, tx *database.Tx, backup Source) error {
	from := "backup"
	if backup.Current {
		from = "replica"
	}
	detail := fmt.Sprintf("from the %s %s, as of %s", from, backup.Name, backup.Taken.UTC().Format(time.RFC3339))
	if r.DropTokens {
		detail += ", with --drop-tokens"
	}
	if r.Force {
		detail += ", with --force"
	}
	_, err := audit.Note(ctx, tx, time.Now(), audit.Change{Action: "installation.restored", Detail: detail})
	return err
}

// loadRows leaves the backup's rows under this program's schema, whichever they were written under.
func (r Restoration) loadRows(ctx context.Context, tx *database.Tx, backup Source) error {
	return r.DB.Load(ctx, tx, backup.Schema, func(add func(database.Rows) error) error {
		return backup.Rows(func(rows database.Rows) error {
			if r.DropTokens && rows.Table == "tokens" {
				return nil
			}
			if strings.HasPrefix(rows.Table, "notify_") { // what was waiting then has been told since
				return nil
			}
			if err := add(rows); err != nil {
				return err
			}
			r.Progress(rows.Count())
			return nil
		})
	})
}

func newOrigin(old string) string {
	host, _, _ := strings.Cut(old, "/")
	return host + "/" + time.Now().UTC().Format("20060102") + "-" + strings.ToLower(rand.Text()[:6])
}
