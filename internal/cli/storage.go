package cli

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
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
	a.noteDone(ctx, target, "database.moved", "to PostgreSQL, from "+file)
	claims, err := registry.SizeIn(ctx, target)
	report(a, map[string]int64{"claims": claims}, func() {
		a.printf("Moved %s. %s now refuses writes, and can be deleted.", count(claims, "claim"), file)
		a.printf("Name the database in the settings, give each daemon the master key, and restart.")
	})
	return err
}
