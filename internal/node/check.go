package node

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"

	"github.com/mir-keyd/mir-keyd/internal/claimtype"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/feature/certs"
	"github.com/mir-keyd/mir-keyd/internal/feature/notify"
	"github.com/mir-keyd/mir-keyd/internal/feature/replica/store"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
	"github.com/mir-keyd/mir-keyd/publisher"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// Checked is a configuration that has passed [Check], with what was read on the way.
// A node that is made from it uses the very schemas and roots that were checked.
type Checked struct {
	config    *config.Config
	types     claimtype.Catalog
	discovery *verifier.Discovery
	// doubtfulSecret is a DNS host's or a replica's that cannot work. The daemon starts all the
	// same: mir.json does not need it, and status reports it.
	doubtfulSecret error
}

// Check reads everything that the settings point to, without opening the
// database or the network.
func Check(ctx context.Context, c *config.Config) error {
	checked, err := NewChecked(ctx, c)
	if err != nil {
		return err
	}
	return checked.doubtfulSecret
}

// NewChecked is [Check] for a caller who goes on to use the configuration.
func NewChecked(ctx context.Context, c *config.Config) (*Checked, error) {
	_, databaseErr := c.DatabaseURL()
	types, typesErr := claimtype.Load(c.Types)
	discovery, discoveryErr := c.Discovery.Source()
	credentialsErr := publisher.New(c.Domains, discovery, nil, nil, nil).CheckCredentials(ctx)
	var doubtful error
	if _, pasted := errors.AsType[typed.PastedError](credentialsErr); pasted {
		doubtful, credentialsErr = credentialsErr, nil
	}
	for _, r := range c.Replicas {
		if err := store.CheckCredentials(r); err != nil {
			doubtful = errors.Join(doubtful, config.Errorf("replica %s: %v", r.URL, err))
		}
	}
	problems := []error{databaseErr, typesErr, discoveryErr, credentialsErr, notify.Check(c)}

	for _, d := range c.Domains {
		_, err := config.Secret("subject_secret", d.SubjectSecretFile, d.SubjectSecretEnv)
		problems = append(problems, err)
	}
	for _, f := range c.Forwards {
		problems = append(problems, checkAccess(c, f.Access()))
	}
	for _, m := range c.Mirrors {
		problems = append(problems, checkAccess(c, m.Access()))
	}
	if c.Public != nil {
		_, err := config.Roots("public.acme.ca_file", c.Public.ACME.CAFile)
		if c.Public.TLS == config.TLSFiles {
			_, err = certs.LoadFiles(c.Public.CertFile, c.Public.KeyFile, slog.New(slog.DiscardHandler))
		}
		problems = append(problems, err)
	}

	if err := errors.Join(problems...); err != nil {
		return nil, err
	}
	return &Checked{config: c, types: types, discovery: discovery, doubtfulSecret: doubtful}, nil
}

// checkAccess only warns of a doubtful token, which may be what that registry wants.
func checkAccess(c *config.Config, access config.Access) error {
	route, err := access.Open()
	if err == nil && route.Doubt != "" && !slices.Contains(c.Warnings, route.Doubt) {
		c.Warnings = append(c.Warnings, route.Doubt)
	}
	return err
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
