package cli

import (
	"cmp"
	"context"
	"errors"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
	"github.com/mir-keyd/mir-keyd/internal/vault"
)

type newKeyFlags struct{ file, command string }

func (a *app) rotateMasterKeyCommand() *cobra.Command {
	var f newKeyFlags
	// kept is a new key that the operator keeps, and that never touches the disk here.
	var kept *vault.Source
	command := a.nodeCommand("rotate", "Seal every secret under a new master key", takes(),
		func(ctx context.Context, n *node.Node, _ []string) error {
			if kept == nil {
				return a.rotateToFile(ctx, n, f.file)
			}
			if err := n.Vault.RotateTo(ctx, *kept); err != nil {
				return err
			}
			a.reportKeptKey(n.Config, *kept)
			return nil
		})

	rotate := command.RunE
	command.RunE = func(command *cobra.Command, args []string) error {
		if f.file != "-" && !command.Flags().Changed("new-key-command") {
			return rotate(command, args)
		}
		a.running = true
		c, err := a.config()
		if err != nil {
			return err
		}
		source, err := a.keptKey(command.Context(), c, f)
		if err != nil {
			return err
		}
		kept = &source
		err = rotate(command, args)
		if errors.Is(err, vault.ErrWrongKey) && opensWith(command.Context(), c, source) {
			a.sayf("An earlier run got this far already.")
			a.reportKeptKey(c, source)
			return nil
		}
		return err
	}

	command.Example = `  mir-keyd master-key rotate
  mir-keyd master-key rotate --new-key-command "systemd-creds decrypt master-2.cred -"`
	command.Flags().StringVar(&f.file, "new-key-file", "", "use or create the key in `FILE`, and leave the present "+
		`key where it is; "-" reads a key that you have stored elsewhere from standard input`)
	command.Flags().StringVar(&f.command, "new-key-command", "",
		"use the key that `COMMAND` prints; it runs as master_key_command does")
	command.MarkFlagsMutuallyExclusive("new-key-file", "new-key-command")
	return command
}

func (a *app) rotateToFile(ctx context.Context, n *node.Node, file string) error {
	if err := n.Vault.Rotate(ctx, file); err != nil {
		return err
	}
	place := cmp.Or(file, n.Config.MasterKeyFile)
	report(a, map[string]string{"masterKeyFile": place}, func() {
		a.printf("Every secret is now sealed under the key in %s.", place)
		if n.Config.MasterKeyCommand != nil {
			a.printf("Have master_key_command print that key, reload each daemon, and then delete the file.")
			return
		}
		a.printf("A daemon that reads this file follows by itself. Any other needs the new key, and a restart.")
	})
	return nil
}

// keptKey reads the new key from its command, or from standard input.
func (a *app) keptKey(ctx context.Context, c *config.Config, f newKeyFlags) (vault.Source, error) {
	if f.file == "-" {
		if terminal.Is(os.Stdin) {
			key, err := a.askHidden(ctx, "The new master key: ")
			if err != nil {
				return vault.Source{}, err
			}
			return vault.Given(key, "what you typed")
		}
		key, err := a.readFile("-")
		if err != nil {
			return vault.Source{}, err
		}
		return vault.Given(string(key), "standard input")
	}

	args, err := config.ParseKeyCommand(f.command)
	if err != nil {
		return vault.Source{}, usagef("--new-key-command %v", err)
	}
	command := &vault.Command{Setting: "--new-key-command", Args: args, Dir: filepath.Dir(c.Path)}
	return vault.Source{Command: command}.Fetch(ctx)
}

// opensWith reports whether the database is sealed under a key, as after a rotation that was cut short at its end.
func opensWith(ctx context.Context, c *config.Config, key vault.Source) bool {
	storage, err := node.OpenStorageWith(ctx, c, key, quiet, nil)
	return err == nil && storage.DB.Close() == nil
}

func (a *app) reportKeptKey(c *config.Config, key vault.Source) {
	result := struct {
		File    string   `json:"masterKeyFile"`
		Command []string `json:"masterKeyCommand"`
	}{}
	if key.Command != nil {
		result.Command = key.Command.Args
	}
	report(a, result, func() {
		a.printf("Every secret is now sealed under the new key, and the old one opens nothing here. Next:")
		if key.Command == nil {
			a.printf("  - Have master_key_command, at the top of %s, print the new key.", c.Path)
		} else {
			a.printf("  - At the top of %s, set master_key_command = %s", c.Path, httpapi.Marshal(result.Command))
		}
		switch {
		case c.MasterKeyCommand != nil:
			a.printf("  - Reload each daemon.")
		case os.Getenv(vault.KeyVariable) != "":
			a.printf("  - Unset $%s, and restart each daemon.", vault.KeyVariable)
		default:
			a.printf("  - Take out any master_key_file, reload each daemon, and delete %s.", c.MasterKeyFile)
		}
	})
}
