// Package cli is the mir-keyd command line.
package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/config"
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
	// round is set once sync or rotate has taken its steps.
	round *round
}

// usageError is a mistake on the command line.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// errReported ends a command whose output has already said what is wrong.
var errReported = errors.New("reported")

// Main runs the program and returns its exit code: 0 done or accepted, 1 failed
// or rejected, 2 bad usage or settings.
func Main() int {
	prepareForCrash()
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
		line = strings.TrimSpace(line)
		if line != "" {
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
		Version:           version(),
		SilenceErrors:     true,
		SilenceUsage:      true,
		DisableAutoGenTag: true,
	}
	root.PersistentFlags().StringVar(&a.configFlag, "config", "",
		"settings `FILE` (default: $"+config.PathVariable+", ./"+config.LocalPath+", "+config.SystemPath+")")
	root.PersistentFlags().BoolVar(&a.json, "json", false, "print the result as JSON")
	root.AddCommand(
		withHeadroom(a.serveCommand()),
		a.initCommand(),
		a.keysCommand(),
		a.syncCommand(),
		a.rotateCommand(),
		a.doctorCommand(),
		a.tokenCommand(),
		withHeadroom(a.signCommand()),
		a.subjectCommand(),
		withHeadroom(a.verifyCommand()),
		a.lookupCommand(),
		a.restoreCommand(),
		a.migrateCommand(),
		group("config", "Work with the settings file", a.configCheckCommand()),
		a.versionCommand(),
	)
	root.AddCommand(a.needInstallation(
		a.statusCommand(),
		a.revokeCommand(),
		a.forwardCommand(),
		a.mirrorCommand(),
		a.claimsCommand(),
		a.eraseCommand(),
		a.erasureCommand(),
		a.auditCommand(),
		a.certificateCommand(),
		a.notifyCommand(),
		a.backupCommand(),
		a.replicaCommand(),
		group("master-key", "Work with the key that seals all secrets", a.rotateMasterKeyCommand()),
	)...)

	root.InitDefaultCompletionCmd()
	for _, command := range root.Commands() {
		if command.HasSubCommands() { // cobra would answer a mistyped subcommand with help and exit 0
			command.Args = cobra.ArbitraryArgs
			command.RunE = needSubcommand
		}
	}
	return root
}
