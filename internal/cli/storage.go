package cli

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
	"github.com/mir-keyd/mir-keyd/registry"
)

func (a *app) migrateCommand() *cobra.Command {
	var to string
	command := a.command("migrate", "Move a SQLite installation to PostgreSQL, keeping IDs, order and cursors", takes(),
		func(ctx context.Context, _ []string) error { return a.migrate(ctx, to) })
	command.Flags().StringVar(&to, "to", "", "the empty database's `URL` (default: the one that the settings name)")
	return command
}

func (a *app) migrate(ctx context.Context, to string) error {
	c, err := a.config()
	if err == nil && to == "" {
		to, err = c.DatabaseURL()
	}
	if err != nil {
		return err
	}
	if !config.IsPostgresURL(to) {
		return usagef("name the PostgreSQL database: "+
			"with database in the settings, $%s, or --to postgres://…", config.DatabaseVariable)
	}
	file := filepath.Join(c.DataDir, database.FileName)
	if _, err := os.Stat(file); err != nil {
		return fmt.Errorf("there is no SQLite installation to move: %w", err)
	}

	source, err := database.Open(ctx, database.Options{Dir: c.DataDir})
	if err != nil {
		return err
	}
	defer source.Close()
	target, err := database.Open(ctx, database.Options{URL: to})
	if err != nil {
		return err
	}
	defer target.Close()

	progress := terminal.NewProgress(a.stderr, "rows")
	err = source.MoveTo(ctx, target, progress.Add)
	progress.Clear()
	if err != nil {
		return err
	}
	claims, err := registry.SizeIn(ctx, target)
	report(a, map[string]int64{"claims": claims}, func() {
		a.printf("Moved %s. %s now refuses writes, and can be deleted.", count(claims, "claim"), file)
		a.printf("Name the database in the settings, give each daemon the master key, and restart.")
	})
	return err
}

func (a *app) rotateMasterKeyCommand() *cobra.Command {
	var file string
	command := a.nodeCommand("rotate", "Seal every secret under a new master key", takes(),
		func(ctx context.Context, n *node.Node, _ []string) error {
			if err := n.Vault.Rotate(ctx, file); err != nil {
				return err
			}
			place := cmp.Or(file, n.Config.MasterKeyFile)
			report(a, map[string]string{"masterKeyFile": place}, func() {
				a.printf("Every secret is now sealed under the key in %s.", place)
				a.printf("A daemon that reads this file follows by itself. Any other needs the new key, and a restart.")
			})
			return nil
		})
	command.Flags().StringVar(&file, "new-key-file", "",
		"use or create the key in `FILE`, and leave the present key where it is")
	return command
}
