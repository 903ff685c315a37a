// Package node opens an installation and wires its parts together. Commands and
// the daemon share it, which is why each command works with the daemon up or down.
package node

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/claimtype"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/feature/replica"
	"github.com/mir-keyd/mir-keyd/internal/token"
	"github.com/mir-keyd/mir-keyd/internal/vault"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/publisher"
	"github.com/mir-keyd/mir-keyd/registry"
	"github.com/mir-keyd/mir-keyd/signer"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// Storage is the part that outlives a reload of the settings.
type Storage struct {
	Log    *slog.Logger
	DB     *database.DB
	Vault  *vault.Vault
	Keys   *keystore.Store
	Tokens *token.Store
	Ledger *registry.Ledger

	// replicas are those of the last configuration that asked.
	replicas   replica.Set
	replicasOf *config.Config
}

// Node is an installation under one configuration.
type Node struct {
	*Storage
	Config     *config.Config
	Discovery  *verifier.Discovery
	Publisher  *publisher.Publisher
	Signer     *signer.Signer
	Forwarders []*signer.Forwarder
	Replicas   replica.Set
	// SubjectWarnings name the subject settings that are not in force.
	SubjectWarnings []string
}

// MasterKey returns where a configuration keeps its master key.
func MasterKey(c *config.Config) vault.Source {
	if c.MasterKeyCommand != nil {
		command := vault.Command{Setting: "master_key_command", Args: c.MasterKeyCommand, Dir: filepath.Dir(c.Path)}
		return vault.Source{Command: &command}
	}
	return vault.Source{File: c.MasterKeyFile, Text: os.Getenv(vault.KeyVariable)}
}

// OpenDatabase opens the database that a configuration names.
func OpenDatabase(ctx context.Context, c *config.Config) (*database.DB, error) {
	return openDatabase(ctx, c, nil)
}

func openDatabase(ctx context.Context, c *config.Config, migrating func()) (*database.DB, error) {
	address, err := c.DatabaseURL()
	if err != nil {
		return nil, err
	}
	return database.Open(ctx, database.Options{Dir: c.DataDir, URL: address, Migrating: migrating})
}

// OpenStorage opens the database and the vault, and needs nothing else that the
// settings point to.
func OpenStorage(ctx context.Context, c *config.Config, log *slog.Logger) (*Storage, error) {
	return OpenStorageWith(ctx, c, MasterKey(c), log, func() { log.Warn(Migrating) })
}

// OpenStorageWith is [OpenStorage] for a caller who has the master key at hand, or says [Migrating] itself.
func OpenStorageWith(
	ctx context.Context, c *config.Config, key vault.Source, log *slog.Logger, migrating func(),
) (*Storage, error) {
	db, err := openDatabase(ctx, c, migrating)
	if err != nil {
		return nil, err
	}
	if err := db.CheckInUse(ctx); err != nil {
		return nil, errors.Join(err, db.Close())
	}
	secrets, err := vault.Open(ctx, db, key)
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return &Storage{
		Log:    log,
		DB:     db,
		Vault:  secrets,
		Keys:   keystore.NewStore(db, secrets, log),
		Tokens: token.NewStore(db, time.Now),
		Ledger: registry.NewLedger(db, time.Now),
	}, nil
}

// Open opens an installation, creating whatever it lacks. It changes no domain's subjects.
func Open(ctx context.Context, c *config.Config, log *slog.Logger) (*Node, error) {
	storage, err := OpenStorage(ctx, c, log)
	if err != nil {
		return nil, err
	}
	n, err := storage.ConfigureToRead(ctx, c)
	if err != nil {
		return nil, errors.Join(err, storage.DB.Close())
	}
	return n, nil
}

// OpenChecked opens an installation and calls [Storage.ConfigureChecked].
func OpenChecked(ctx context.Context, checked *Checked, log *slog.Logger) (*Node, error) {
	storage, err := OpenStorage(ctx, checked.config, log)
	if err != nil {
		return nil, err
	}
	n, err := storage.ConfigureChecked(ctx, checked)
	if err != nil {
		return nil, errors.Join(err, storage.DB.Close())
	}
	return n, nil
}

// Configure returns a node under c. It creates the keys of any new domain, and applies
// the subject settings of any that has no claims yet.
func (s *Storage) Configure(ctx context.Context, c *config.Config) (*Node, error) {
	return s.load(ctx, c, applySubjects)
}

// ConfigureToRead is [Storage.Configure] for a caller that must change no domain's subjects.
func (s *Storage) ConfigureToRead(ctx context.Context, c *config.Config) (*Node, error) {
	return s.load(ctx, c, keepSubjects)
}

func (s *Storage) load(ctx context.Context, c *config.Config, intent intent) (*Node, error) {
	types, err := claimtype.Load(c.Types)
	if err != nil {
		return nil, err
	}
	discovery, err := c.Discovery.Source()
	if err != nil {
		return nil, err
	}
	return s.configure(ctx, c, types, discovery, intent)
}

// ConfigureChecked is [Storage.Configure] without reading the type schemas and the CA file again.
func (s *Storage) ConfigureChecked(ctx context.Context, checked *Checked) (*Node, error) {
	return s.configure(ctx, checked.config, checked.types, checked.discovery, applySubjects)
}

func (s *Storage) configure(
	ctx context.Context, c *config.Config, types claimtype.Catalog, discovery *verifier.Discovery, intent intent,
) (*Node, error) {
	replicas, err := s.ReplicasUnder(ctx, c)
	if err != nil {
		return nil, err
	}
	subjectWarnings, err := s.ensureDomains(ctx, c, intent)
	if err != nil {
		return nil, err
	}
	idempotencySecret, err := s.Vault.Ensure(ctx, "idempotency", vault.RandomSecret)
	if err != nil {
		return nil, err
	}

	var forwarders []*signer.Forwarder
	for _, settings := range c.Forwards {
		forwarder := &signer.Forwarder{Settings: settings, DB: s.DB, Ledger: s.Ledger, Now: time.Now}
		forwarders = append(forwarders, forwarder)
	}
	return &Node{
		Storage:    s,
		Config:     c,
		Discovery:  discovery,
		Forwarders: forwarders,
		Replicas:   replicas,
		Publisher:  publisher.New(c.Domains, discovery, replicas.Guard(s.Keys), s.Ledger, keystore.Now),
		Signer: &signer.Signer{
			Config:            c,
			Types:             types,
			Keys:              s.Keys,
			Tokens:            s.Tokens,
			Ledger:            s.Ledger,
			IdempotencySecret: idempotencySecret,
			Now:               time.Now,
		},
		SubjectWarnings: subjectWarnings,
	}, nil
}

// Flush sends every forwarding backlog that no daemon is sending.
func (n *Node) Flush(ctx context.Context) error {
	claimsErr := n.eachForwarder(func(f *signer.Forwarder) error { return f.Flush(ctx) })
	return errors.Join(claimsErr, n.FlushErasures(ctx))
}

// eachForwarder does something for all at once, so that a slow registry holds up no other.
func (n *Node) eachForwarder(do func(*signer.Forwarder) error) error {
	failures := make([]error, len(n.Forwarders))
	var working sync.WaitGroup
	for i, forwarder := range n.Forwarders {
		working.Go(func() { failures[i] = do(forwarder) })
	}
	working.Wait()
	return errors.Join(failures...)
}

// NewInstallation is said when one is created unasked: a mistyped data_dir or a
// missing volume looks just like a first start.
const NewInstallation = `there was no installation, so a new one was created, with new keys and subjects; ` +
	`if that is a surprise, check data_dir and database, or move it away and run "mir-keyd restore"`

// Migrating is said before the tables of a large ledger are changed.
const Migrating = "upgrading the database, and then indexing its claims; that may take some minutes, " +
	"and an interruption loses nothing"

// ProgressInterval is how often long work is reported where nobody watches a terminal.
const ProgressInterval = 2 * time.Second
