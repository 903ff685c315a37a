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

	"github.com/mir-keyd/mir-keyd/internal/certs"
	"github.com/mir-keyd/mir-keyd/internal/claimtype"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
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

// unseal returns the storage in an open database.
func unseal(ctx context.Context, db *database.DB, master vault.Source, log *slog.Logger) (*Storage, error) {
	if err := db.CheckInUse(ctx); err != nil {
		return nil, err
	}
	secrets, err := vault.Open(ctx, db, master)
	if err != nil {
		return nil, err
	}
	return &Storage{log, db, secrets, keystore.NewStore(db, secrets, log), token.NewStore(db, time.Now), registry.NewLedger(db, time.Now)}, nil
}

// Open opens an installation, creating whatever it lacks.
func Open(ctx context.Context, c *config.Config, log *slog.Logger) (n *Node, err error) {
	db, err := OpenDatabase(ctx, c)
	if err != nil {
		return nil, err
	}
	storage, err := unseal(ctx, db, MasterKey(c), log)
	if err == nil {
		n, err = storage.Configure(ctx, c)
	}
	if err != nil {
		return nil, errors.Join(err, db.Close())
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

// Exists reports whether the configuration's database holds an installation.
func Exists(ctx context.Context, c *config.Config) bool {
	if address, _ := c.DatabaseURL(); address == "" {
		_, err := os.Stat(filepath.Join(c.DataDir, database.FileName))
		return err == nil
	}
	db, err := OpenDatabase(ctx, c)
	if err != nil {
		return false
	}
	defer db.Close()
	return errors.Is(database.CheckEmpty(ctx, db), database.ErrNotEmpty)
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
