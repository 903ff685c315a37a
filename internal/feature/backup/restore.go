package backup

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/client"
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

// survey is what survives of one domain.
type survey struct {
	evidence []keystore.Evidence
	unread   []error
}

// Run restores in one transaction, so that no crash leaves the backup's keys in force.
// It publishes nothing.
func (r Restoration) Run(ctx context.Context, backup *Reader) (Restored, error) {
	done := Restored{Taken: backup.Taken, Claims: backup.Claims, Sources: map[string][]string{}}
	db := r.DB
	if err := database.CheckEmpty(ctx, db); err != nil {
		return done, fmt.Errorf("%w; restore into a new data_dir or database, or move that one away first", err)
	}
	surveys, err := r.surveyAll(ctx)
	if err != nil {
		return done, err
	}
	return done, db.Write(ctx, func(tx *database.Tx) error {
		if err := database.CheckEmpty(ctx, tx); err != nil {
			return err
		}
		if err := backup.each(func(rows database.Rows) error {
			if r.DropTokens && rows.Table == "tokens" {
				return nil
			}
			err := tx.Import(ctx, rows)
			if err == nil {
				r.Progress(rows.Count())
			}
			return err
		}); err != nil {
			return err
		}
		secrets, err := vault.Adopt(ctx, db, tx, backup.MasterKey, r.MasterKey)
		if err != nil {
			return err
		}
		// The ledger may have grown since, and the old identity must never sign a second history.
		base, _, _ := strings.Cut(backup.LogOrigin, "/")
		done.LogOrigin = base + "/" + time.Now().UTC().Format("20060102") + "-" + strings.ToLower(rand.Text()[:6])
		logKeys, err := registry.NewLogKeys(done.LogOrigin)
		if err := cmp.Or(err, secrets.Put(ctx, tx, registry.LogSecret, logKeys)); err != nil {
			return err
		}
		return keystore.NewStore(db, secrets, slog.New(slog.DiscardHandler)).UpdateAll(ctx, tx, func(ring *keystore.Ring) error {
			return r.recover(ring, surveys[ring.Domain], &done)
		})
	})
}

func (r Restoration) surveyAll(ctx context.Context) (map[string]survey, error) {
	discovery, err := r.Config.Discovery.Source()
	if err != nil {
		return nil, err
	}
	channels, surveys := publisher.New(r.Config.Domains, discovery, nil, nil, keystore.Now), map[string]survey{}
	for _, d := range r.Config.Domains {
		var s survey
		s.evidence, s.unread = channels.Evidence(ctx, d.Name)
		if document, given := r.Documents[d.Name]; given {
			s.evidence = append(s.evidence, document)
		}
		for _, address := range r.Registries {
			if history, err := keyHistory(ctx, address, d.Name); err != nil {
				s.unread = append(s.unread, fmt.Errorf("%s: %w", address, err))
			} else {
				s.evidence = append(s.evidence, history)
			}
		}
		surveys[d.Name] = s
	}
	return surveys, nil
}

func keyHistory(ctx context.Context, address, domain string) (keystore.Evidence, error) {
	history, err := client.New(address, client.Options{Tries: 2}).KeyHistory(ctx, domain)
	e := keystore.Evidence{Source: fmt.Sprintf("%s, which last reached the domain at %s", address, history.CheckedAt.Format(time.RFC3339)), Kind: keystore.FromRegistry}
	for _, key := range history.Keys {
		if key.Standing == string(registry.Withdrawn) {
			e.Withdrawn = append(e.Withdrawn, key.Public)
		} else {
			e.Keys = append(e.Keys, claim.Key{Public: key.Public, Created: key.Created, Expires: key.Expires})
		}
	}
	if err == nil && len(e.Keys) == 0 {
		err = errors.New("it knows no published key")
	}
	return e, err
}

// sift drops a document that cannot be this domain's latest.
func (s *survey) sift(ring *keystore.Ring, force bool) {
	s.evidence = slices.DeleteFunc(s.evidence, func(e keystore.Evidence) bool {
		var flaw string
		switch {
		case e.Kind != keystore.FromDocument:
			return false
		case !force && !slices.ContainsFunc(e.Keys, func(k claim.Key) bool { return ring.Find(k.Public) != nil }):
			flaw = "it shares no key with the backup, so it may be another domain's"
		case slices.ContainsFunc(ring.Keys, func(k keystore.Key) bool { return k.WasPublished() && !k.Purged && e.Predates(&k) }):
			flaw = "it is older than the backup"
		default:
			return false
		}
		s.unread = append(s.unread, fmt.Errorf("%s: %s", e.Source, flaw))
		return true
	})
}

const atRisk = `%s: nothing was restored, because no source says which keys the domain had last.
From the backup alone, a key that was revoked since would be published again, and claims under newer keys would stop verifying.
Give a recent mir.json with --keys FILE, or a registry that you trust with --registry URL; --force accepts the risk`

const inDoubt = `%s: nothing was restored, because it is unclear whether a key was revoked.
Give the latest mir.json with --keys FILE; --force keeps such a key published`

func (r Restoration) recover(ring *keystore.Ring, s survey, done *Restored) error {
	warn := func(format string, args ...any) {
		done.Warnings = append(done.Warnings, ring.Domain+": "+fmt.Sprintf(format, args...))
	}
	settings := r.Config.Domain(ring.Domain)
	if s.sift(ring, r.Force); len(s.evidence) == 0 && settings != nil && !r.Force {
		return errors.Join(append([]error{fmt.Errorf(atRisk, ring.Domain)}, s.unread...)...)
	}
	for _, err := range s.unread {
		warn("not used: %v", err)
	}
	for _, e := range s.evidence {
		done.Sources[ring.Domain] = append(done.Sources[ring.Domain], e.Source)
	}
	if len(s.evidence) == 0 {
		warn(`its keys are as the backup had them; repeat any later revocation before publishing, and add newer keys with "mir-keyd keys import"`)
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
		switch old := before.Find(key.Public); {
		case old == nil && !key.MaySign():
			done.Adopted = append(done.Adopted, key.Fingerprint)
		case old != nil && key.Purged && !old.Purged:
			warn("key %s was withdrawn after the backup and stays unpublished, so none of its claims verifies", key.ShortID())
		}
	}
	done.Keys = append(done.Keys, publisher.Describe(ring)...)
	return nil
}
