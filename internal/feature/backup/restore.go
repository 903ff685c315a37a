package backup

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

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
}

// Run restores in one transaction, so that no crash leaves the backup's keys in force.
// It publishes nothing.
func (r Restoration) Run(ctx context.Context, backup Source) (Restored, error) {
	done := Restored{Taken: backup.Taken, Claims: backup.Claims, Sources: map[string][]string{}}
	if err := database.CheckEmpty(ctx, r.DB); err != nil {
		return done, fmt.Errorf("%w; restore into a new data_dir or database, or move that one away first", err)
	}
	surveys, err := r.surveyAll(ctx)
	if err != nil {
		return done, err
	}
	err = r.DB.Write(ctx, func(tx *database.Tx) error {
		if err := r.loadRows(ctx, tx, backup); err != nil {
			return err
		}
		secrets, err := vault.Adopt(ctx, r.DB, tx, backup.MasterKey, r.MasterKey)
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
		err = keys.UpdateAll(ctx, tx, func(ring *keystore.Ring) error {
			return r.recoverKeys(ring, surveys[ring.Domain], &done)
		})
		if err != nil || backup.Finish == nil {
			return err
		}
		_, logKey, _ := strings.Cut(string(logKeys), "\n")
		return backup.Finish(ctx, tx, logKey)
	})
	return done, err
}

// loadRows leaves the backup's rows under this program's schema, whichever they were written under.
func (r Restoration) loadRows(ctx context.Context, tx *database.Tx, backup Source) error {
	return r.DB.Load(ctx, tx, backup.Schema, func(add func(database.Rows) error) error {
		return backup.Rows(func(rows database.Rows) error {
			if r.DropTokens && rows.Table == "tokens" {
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

const atRisk = "%s: nothing was restored, because no source says which keys the domain had last.\n" +
	"From the backup alone, a key that was revoked since would be published again, " +
	"and claims under newer keys would stop verifying.\n" +
	"Give a recent mir.json with --keys FILE, or a registry that you trust with --registry URL; " +
	"--force accepts the risk"

const inDoubt = `%s: nothing was restored, because it is unclear whether a key was revoked.
Give the latest mir.json with --keys FILE; --force keeps such a key published`

const unchecked = "its keys are as the backup had them; repeat any later revocation before publishing, " +
	`and add newer keys with "mir-keyd keys import"`

// recoverKeys brings a domain's keys up to date. Without Force, it refuses wherever a revoked key might return.
func (r Restoration) recoverKeys(ring *keystore.Ring, s survey, done *Restored) error {
	warn := func(format string, args ...any) {
		done.Warnings = append(done.Warnings, ring.Domain+": "+fmt.Sprintf(format, args...))
	}
	settings := r.Config.Domain(ring.Domain)
	s.dropUnfitDocuments(ring, r.Force)
	if len(s.evidence) == 0 && settings != nil && !r.Force {
		return errors.Join(append([]error{fmt.Errorf(atRisk, ring.Domain)}, s.unread...)...)
	}
	for _, err := range s.unread {
		warn("not used: %v", err)
	}
	for _, e := range s.evidence {
		done.Sources[ring.Domain] = append(done.Sources[ring.Domain], e.Source)
	}
	if len(s.evidence) == 0 {
		warn(unchecked)
	}
	var policy keystore.Policy
	if settings != nil {
		policy = keystore.PolicyOf(settings)
	}
	before := ring.Clone()
	doubts := ring.Recover(keystore.Now().Wall, done.Taken, policy, s.evidence)
	if len(doubts) > 0 && !r.Force {
		return errors.Join(append([]error{fmt.Errorf(inDoubt, ring.Domain)}, doubts...)...)
	}
	for _, doubt := range doubts {
		warn("%v; it stays published", doubt)
	}
	for _, key := range ring.Keys {
		old := before.Find(key.Public)
		switch {
		case old == nil && !key.MaySign():
			done.Adopted = append(done.Adopted, key.Fingerprint)
		case old != nil && key.Purged && !old.Purged:
			warn("key %s was withdrawn after the backup and stays unpublished, so none of its claims verifies",
				key.ShortID())
		}
	}
	done.Keys = append(done.Keys, publisher.Describe(ring)...)
	return nil
}
