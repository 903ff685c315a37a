// Package cli is the mir-keyd command line.
package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/node"
)

// app is one run of the program.
type app struct {
	stdin  io.Reader
	stdout *bufio.Writer
	stderr io.Writer

	configFlag string
	json       bool
	// needsInstallation is set by commands that would mislead if they created one.
	needsInstallation bool
	// unattended is set under cron, where any output means trouble.
	unattended bool
	// running is set once flags and arguments have been accepted.
	running bool
}

// usageError is a mistake on the command line.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// errReported ends a command whose output has already said what is wrong.
var errReported = errors.New("reported")

// Main runs the program and returns its exit code: 0 done or accepted, 1 failed
// or rejected, 2 bad usage or settings.
func Main() int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends the process at once

	a := &app{stdin: os.Stdin, stdout: bufio.NewWriterSize(os.Stdout, 64<<10), stderr: os.Stderr}
	command, err := a.root().ExecuteContextC(ctx)
	if flushErr := a.stdout.Flush(); err == nil {
		err = flushErr
	}
	switch {
	case err == nil:
		return 0
	case errors.Is(err, errReported):
		return 1
	case errors.Is(err, context.Canceled):
		err = errors.New("interrupted")
	}
	for line := range strings.Lines(err.Error()) {
		if line = strings.TrimSpace(line); line != "" {
			a.sayf("mir-keyd: %s", line)
		}
	}
	if _, misused := errors.AsType[usageError](err); misused || !a.running {
		a.sayf(`hint: see "%s --help"`, command.CommandPath())
		return 2
	}
	if _, misconfigured := errors.AsType[*config.Error](err); misconfigured {
		return 2
	}
	return 1
}

// Commands returns the command tree, for generating manual pages.
func Commands() *cobra.Command { return new(app).root() }

func (a *app) root() *cobra.Command {
	root := &cobra.Command{
		Use:   "mir-keyd",
		Short: "Publish MIR keys, sign claims with them, and keep the claims in a registry",
		Long: "mir-keyd publishes and rotates a domain's MIR keys, signs claims for local apps, and\n" +
			"keeps those claims in a registry. To try it on this machine: mir-keyd serve --dev",
		Version: version(), SilenceErrors: true, SilenceUsage: true, DisableAutoGenTag: true,
	}
	root.PersistentFlags().StringVar(&a.configFlag, "config", "",
		"settings `FILE` (default: $"+config.PathVariable+", ./"+config.LocalPath+", "+config.SystemPath+")")
	root.PersistentFlags().BoolVar(&a.json, "json", false, "print the result as JSON")
	root.AddCommand(
		a.serveCommand(), a.initCommand(), a.keysCommand(), a.syncCommand(), a.rotateCommand(), a.doctorCommand(),
		a.tokenCommand(), a.signCommand(), a.subjectCommand(), a.verifyCommand(), a.lookupCommand(), a.restoreCommand(), a.migrateCommand(),
		group("config", "Work with the settings file", a.configCheckCommand()), a.versionCommand(),
	)
	root.AddCommand(a.existing(
		a.statusCommand(), a.revokeCommand(), a.forwardCommand(), a.mirrorCommand(), a.eraseCommand(), a.backupCommand(),
		group("master-key", "Work with the key that seals all secrets", a.rotateMasterKeyCommand()),
	)...)
	root.InitDefaultCompletionCmd()
	for _, command := range root.Commands() {
		if command.HasSubCommands() { // cobra would answer a mistyped subcommand with help and exit 0
			command.Args, command.RunE = cobra.ArbitraryArgs, needSubcommand
		}
	}
	return root
}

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

// command returns a command that runs once its flags and arguments are accepted.
func (a *app) command(use, short string, args cobra.PositionalArgs, run func(context.Context, []string) error) *cobra.Command {
	return &cobra.Command{Use: use, Short: short, Args: args, RunE: func(command *cobra.Command, args []string) error {
		a.running = true
		return run(command.Context(), args)
	}}
}

// storageCommand is [app.command] for one that must work whatever else in the
// settings is out of reach.
func (a *app) storageCommand(use, short string, args cobra.PositionalArgs, run func(context.Context, *node.Storage, *config.Config, []string) error) *cobra.Command {
	return a.command(use, short, args, func(ctx context.Context, args []string) error {
		c, err := a.config()
		if err != nil {
			return err
		}
		if a.needsInstallation {
			if err := node.CheckExists(ctx, c); err != nil {
				return err
			}
		}
		storage, err := node.OpenStorage(ctx, c, quiet)
		if err != nil {
			return err
		}
		if storage.Vault.New && !a.unattended {
			a.sayf("note: %s", node.NewInstallation)
		}
		return errors.Join(run(ctx, storage, c, args), storage.DB.Close())
	})
}

// nodeCommand is [app.command] for one that works on the whole installation.
func (a *app) nodeCommand(use, short string, args cobra.PositionalArgs, run func(context.Context, *node.Node, []string) error) *cobra.Command {
	return a.storageCommand(use, short, args, func(ctx context.Context, storage *node.Storage, c *config.Config, args []string) error {
		n, err := storage.Configure(ctx, c)
		if err != nil {
			return err
		}
		return run(ctx, n, args)
	})
}

// existing marks commands that never create an installation.
func (a *app) existing(commands ...*cobra.Command) []*cobra.Command {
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
