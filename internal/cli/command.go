package cli

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/node"
)

func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	parent := &cobra.Command{Use: name, Short: short}
	parent.AddCommand(commands...)
	return parent
}

func needSubcommand(parent *cobra.Command, _ []string) error {
	var names []string
	for _, command := range parent.Commands() {
		names = append(names, command.Name())
	}
	return usagef("%q takes one of: %s", parent.Name(), strings.Join(names, ", "))
}

// What a command does, by how much of the installation it needs.
type (
	plainAction   func(ctx context.Context, args []string) error
	storageAction func(ctx context.Context, s *node.Storage, c *config.Config, args []string) error
	nodeAction    func(ctx context.Context, n *node.Node, args []string) error
)

// command returns a command that runs once its flags and arguments are accepted.
func (a *app) command(use, short string, args cobra.PositionalArgs, run plainAction) *cobra.Command {
	return &cobra.Command{Use: use, Short: short, Args: args, RunE: func(command *cobra.Command, args []string) error {
		a.running = true
		return run(command.Context(), args)
	}}
}

// storageCommand is [app.command] for one that must work whatever else in the
// settings is out of reach.
func (a *app) storageCommand(use, short string, args cobra.PositionalArgs, run storageAction) *cobra.Command {
	var command *cobra.Command
	command = a.command(use, short, args, func(ctx context.Context, args []string) error {
		c, err := a.config()
		if err != nil {
			return err
		}
		if a.needsInstallation {
			if err := node.CheckExists(ctx, c); err != nil {
				return err
			}
		}
		storage, err := node.OpenStorageWith(ctx, c, node.MasterKey(c), quiet, a.sayMigrating)
		if err != nil {
			a.tellOutage(ctx, command, c, err)
			return err
		}
		if storage.Vault.New && !a.unattended {
			a.sayf("note: %s", node.NewInstallation)
		}
		_, _ = storage.ReplicasUnder(ctx, c) // so that its writes count; a failure must not hold up revoke
		if !onlyReads(command) {
			_ = storage.Notifier(c).Enrol(ctx) // so that what it does is told; nor must this failure
		}
		err = run(ctx, storage, c, args)
		unreplicated := a.replicate(ctx, command, storage, c)
		a.notify(ctx, command, storage, c, errors.Join(err, unreplicated))
		if unreplicated != nil && errors.Is(err, errReported) { // which would keep it from being printed
			err = nil
		}
		return errors.Join(err, unreplicated, storage.DB.Close())
	})
	return command
}

// nodeCommand is [app.command] for one that works on the whole installation.
func (a *app) nodeCommand(use, short string, args cobra.PositionalArgs, run nodeAction) *cobra.Command {
	var command *cobra.Command
	configured := func(ctx context.Context, storage *node.Storage, c *config.Config, args []string) error {
		configure := storage.Configure
		if onlyReads(command) {
			configure = storage.ConfigureToRead
		}
		n, err := configure(ctx, c)
		if err == nil && !onlyReads(command) {
			err = n.AwaitReplicas(ctx)
		}
		if err != nil {
			a.tellOutage(ctx, command, c, err)
			return err
		}
		// Whatever needs the indexes fails by itself, and status must work on a full disk.
		if err := a.catchUp(ctx, n.Ledger); errors.Is(err, context.Canceled) {
			return err
		}
		return run(ctx, n, args)
	}
	command = a.storageCommand(use, short, args, configured)
	return command
}

// onlyReads reports whether a command is one that an operator expects to change nothing.
func onlyReads(command *cobra.Command) bool {
	dryRun, _ := command.Flags().GetBool("dry-run") // most have no such flag
	return dryRun || slices.Contains([]string{"status", "list", "history", "audit", "backup"}, command.Name())
}

// needInstallation marks commands that never create an installation.
func (a *app) needInstallation(commands ...*cobra.Command) []*cobra.Command {
	for _, command := range commands {
		command.PersistentPreRun = func(*cobra.Command, []string) { a.needsInstallation = true }
	}
	return commands
}

// quiet is the log of commands, which print their results instead.
var quiet = slog.New(slog.DiscardHandler)

// takes accepts exactly the named arguments.
func takes(names ...string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		switch {
		case len(args) < len(names):
			return fmt.Errorf("%s is missing", names[len(args)])
		case len(args) > len(names):
			return fmt.Errorf("unexpected argument %q", args[len(names)])
		}
		return nil
	}
}
