// Package node opens an installation and wires its parts together. Commands and
// the daemon share it, which is why each command works with the daemon up or down.
package node

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/claimtype"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/feature/certs"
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
}

// Node is an installation under one configuration.
type Node struct {
	*Storage
	Config     *config.Config
	Discovery  *verifier.Discovery
	Publisher  *publisher.Publisher
	Signer     *signer.Signer
	Forwarders []*signer.Forwarder
}

// MasterKey returns where a configuration keeps its master key.
func MasterKey(c *config.Config) vault.Source {
	return vault.Source{File: c.MasterKeyFile, Text: os.Getenv(vault.KeyVariable)}
}

// OpenDatabase opens the database that a configuration names.
func OpenDatabase(ctx context.Context, c *config.Config) (*database.DB, error) {
	address, err := c.DatabaseURL()
	if err != nil {
		return nil, err
	}
	return database.Open(ctx, database.Options{Dir: c.DataDir, URL: address})
}

// OpenStorage opens the database and the vault, and needs nothing else that the
// settings point to.
func OpenStorage(ctx context.Context, c *config.Config, log *slog.Logger) (*Storage, error) {
	db, err := OpenDatabase(ctx, c)
	if err != nil {
		return nil, err
	}
	var secrets *vault.Vault
	if err = db.CheckInUse(ctx); err == nil {
		secrets, err = vault.Open(ctx, db, MasterKey(c))
	}
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return &Storage{log, db, secrets, keystore.NewStore(db, secrets, log), token.NewStore(db, time.Now), registry.NewLedger(db, time.Now)}, nil
}

// Open opens an installation, creating whatever it lacks.
func Open(ctx context.Context, c *config.Config, log *slog.Logger) (*Node, error) {
	storage, err := OpenStorage(ctx, c, log)
	if err != nil {
		return nil, err
	}
	n, err := storage.Configure(ctx, c)
	if err != nil {
		return nil, errors.Join(err, storage.DB.Close())
	}
	return n, nil
}

// Configure returns a node under c, and creates the keys of any new domain.
func (s *Storage) Configure(ctx context.Context, c *config.Config) (*Node, error) {
	types, err := claimtype.Load(c.Types)
	if err != nil {
		return nil, err
	}
	discovery, err := c.Discovery.Source()
	if err != nil {
		return nil, err
	}
	if err := s.Keys.Ensure(ctx, keystore.Now().Wall, c.Domains, registry.HasClaims); err != nil {
		return nil, err
	}
	idempotencySecret, err := s.Vault.Ensure(ctx, "idempotency", vault.RandomSecret)
	if err != nil {
		return nil, err
	}
	var forwarders []*signer.Forwarder
	for _, settings := range c.Forwards {
		forwarders = append(forwarders, &signer.Forwarder{Settings: settings, DB: s.DB, Ledger: s.Ledger, Now: time.Now})
	}
	return &Node{
		Storage: s, Config: c, Discovery: discovery, Forwarders: forwarders,
		Publisher: publisher.New(c.Domains, discovery, s.Keys, s.Ledger, keystore.Now),
		Signer: &signer.Signer{
			Config: c, Types: types, Keys: s.Keys, Tokens: s.Tokens, Ledger: s.Ledger, IdempotencySecret: idempotencySecret, Now: time.Now,
		},
	}, nil
}

// Check reads everything that the settings point to, without opening the
// database or the network.
func Check(ctx context.Context, c *config.Config) error {
	_, databaseErr := c.DatabaseURL()
	_, typesErr := claimtype.Load(c.Types)
	discovery, discoveryErr := c.Discovery.Source()
	problems := []error{databaseErr, typesErr, discoveryErr, publisher.New(c.Domains, discovery, nil, nil, nil).CheckCredentials(ctx)}
	secret := func(key, file, variable string) {
		_, err := config.Secret(key, file, variable)
		problems = append(problems, err)
	}
	for _, d := range c.Domains {
		secret("subject_secret", d.SubjectSecretFile, d.SubjectSecretEnv)
	}
	for _, f := range c.Forwards {
		secret("forward.token", f.TokenFile, f.TokenEnv)
	}
	for _, m := range c.Mirrors {
		secret("mirror.token", m.TokenFile, m.TokenEnv)
	}
	if c.Public != nil {
		_, err := config.Roots("public.acme.ca_file", c.Public.ACME.CAFile)
		if c.Public.TLS == config.TLSFiles {
			_, err = certs.LoadFiles(c.Public.CertFile, c.Public.KeyFile, slog.New(slog.DiscardHandler))
		}
		problems = append(problems, err)
	}
	return errors.Join(problems...)
}

// CheckExists fails unless the configuration's database holds an installation.
func CheckExists(ctx context.Context, c *config.Config) error {
	const advice = `; check data_dir and database, or make one with "mir-keyd serve", "sync" or "restore"`
	if address, err := c.DatabaseURL(); address == "" && err == nil {
		if _, err := os.Stat(filepath.Join(c.DataDir, database.FileName)); errors.Is(err, fs.ErrNotExist) {
			return errors.New("there is no installation in " + c.DataDir + advice)
		}
	}
	db, err := OpenDatabase(ctx, c)
	if err != nil {
		return err
	}
	defer db.Close()
	if err := database.CheckEmpty(ctx, db); !errors.Is(err, database.ErrNotEmpty) {
		return cmp.Or(err, errors.New("there is no installation in the database"+advice))
	}
	return nil
}

// Flush sends every forwarding backlog that no daemon is sending.
func (n *Node) Flush(ctx context.Context) error {
	failures := make([]error, len(n.Forwarders))
	var flushing sync.WaitGroup
	for i, forwarder := range n.Forwarders {
		flushing.Go(func() { failures[i] = forwarder.Flush(ctx) })
	}
	flushing.Wait()
	return errors.Join(failures...)
}

// NewInstallation is said when one is created unasked: a mistyped data_dir or a
// missing volume looks just like a first start.
const NewInstallation = `there was no installation, so a new one was created, with new keys and subjects; ` +
	`if that is a surprise, check data_dir and database, or move it away and run "mir-keyd restore"`
