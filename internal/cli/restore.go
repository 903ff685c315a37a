package cli

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"filippo.io/age"
	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/feature/backup"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
	"github.com/mir-keyd/mir-keyd/keystore"
)

type restoreFlags struct {
	backup.Restoration
	identityFile, passphraseFile string
	documents                    []string
	replicas                     replicaFlags
}

func (a *app) restoreCommand() *cobra.Command {
	var f restoreFlags
	oneSource := func(command *cobra.Command, args []string) error {
		if len(f.replicas.urls) > 0 {
			return takes()(command, args)
		}
		return takes("FILE")(command, args)
	}
	command := a.command("restore FILE | --replica URL",
		"Bring an installation back from a backup or a replica, under fresh keys", oneSource,
		func(ctx context.Context, args []string) error {
			if len(args) == 0 {
				return a.restoreReplica(ctx, f)
			}
			return a.restore(ctx, args[0], f)
		})
	command.Example = `  mir-keyd restore --identity key.txt --replica s3://bucket/prefix
  mir-keyd restore --identity key.txt mir-keyd.age
  mir-keyd restore --identity key.txt --keys example.com=mir.json mir-keyd.age`
	f.replicas.add(command)
	flags := command.Flags()
	flags.StringVarP(&f.identityFile, "identity", "i", "", "decrypt with the age identity in `FILE`")
	passphraseFlag(command, &f.passphraseFile)
	flags.StringArrayVar(&f.documents, "keys", nil,
		"read a domain's latest keys from a saved mir.json, as `[DOMAIN=]FILE`")
	flags.StringArrayVar(&f.Registries, "registry", nil,
		"read the latest keys from the key history at `URL`, which you must trust")
	flags.BoolVar(&f.Force, "force", false,
		"go on where no source has the latest keys, which may republish a revoked one")
	flags.BoolVar(&f.DropTokens, "drop-tokens", false, "leave out the tokens, since some may have been revoked")
	command.MarkFlagsMutuallyExclusive("identity", "passphrase-file")
	return command
}

func (a *app) backupIdentities(ctx context.Context, f restoreFlags) ([]age.Identity, error) {
	if f.identityFile == "" {
		passphrase, err := a.passphrase(ctx, f.passphraseFile, "--identity", "Passphrase: ")
		if err != nil {
			return nil, err
		}
		identity, err := age.NewScryptIdentity(passphrase)
		return []age.Identity{identity}, err
	}
	return a.readIdentities(f.identityFile)
}

func (a *app) readIdentities(path string) ([]age.Identity, error) {
	text, err := a.readFile(path)
	if err != nil {
		return nil, err
	}
	identities, err := age.ParseIdentities(bytes.NewReader(trimLines(text)))
	if err != nil {
		return nil, usagef("%s holds no age identity, as age-keygen writes one", path)
	}
	return identities, nil
}

func (a *app) restore(ctx context.Context, path string, f restoreFlags) (err error) {
	input := io.NopCloser(a.stdin)
	if path != "-" {
		input, err = os.Open(path)
		if err != nil {
			return usageError{err}
		}
	}
	defer input.Close()
	identities, err := a.backupIdentities(ctx, f)
	if err != nil {
		return err
	}
	opened, err := backup.Open(input, identities...)
	if err != nil {
		return err
	}

	if err := a.prepareRestore(ctx, &f, opened.Header, "backup"); err != nil {
		return err
	}
	defer f.DB.Close()
	progress := terminal.NewProgress(a.stderr, "rows")
	f.Progress = progress.Add
	from := opened.Source()
	from.Name = placeOf(path, "on standard input")
	restored, err := f.Run(ctx, from)
	progress.Clear()
	if err != nil {
		return err
	}
	report(a, restored, func() { a.printRestored(restored, f.DropTokens) })
	return nil
}

// settingsPath is where the settings are, or where a restore puts them.
func (a *app) settingsPath() string { return cmp.Or(config.Find(a.configFlag), config.LocalPath) }

// prepareRestore writes the settings if there are none, and opens the database that they name.
func (a *app) prepareRestore(ctx context.Context, f *restoreFlags, header backup.Header, source string) (err error) {
	settings := a.settingsPath()
	if err := createFile(settings, header.Settings, header.SettingsMode); err == nil {
		a.sayf("Wrote %s from the %s.", settings, source)
	} else if !errors.Is(err, fs.ErrExist) {
		return err
	}
	f.Config, err = config.Load(settings)
	if err != nil {
		return err
	}
	f.Documents, err = a.savedDocuments(f.Config, f.documents)
	if err != nil {
		return err
	}
	f.MasterKey, err = node.MasterKey(f.Config).Fetch(ctx)
	if err != nil {
		return fmt.Errorf("%w\nnothing was restored; the old key is not needed, so have the command print a new one, "+
			"or take master_key_command out of %s to get a key file, and run this again", err, settings)
	}
	f.DB, err = node.OpenDatabase(ctx, f.Config)
	return err
}

func (a *app) savedDocuments(c *config.Config, flags []string) (map[string]keystore.Evidence, error) {
	documents := map[string]keystore.Evidence{}
	for _, flag := range flags {
		domain, path, named := strings.Cut(flag, "=")
		if !named {
			domain, path = "", flag
		}
		if !named && len(c.Domains) != 1 {
			return nil, usagef("say whose keys these are: --keys DOMAIN=%s", path)
		}
		domain, err := oneDomain(c, domain)
		if err != nil {
			return nil, err
		}
		text, err := a.readFile(path)
		if err != nil {
			return nil, err
		}
		keys, err := keystore.ParseWholeDocument(text)
		if err != nil {
			return nil, usagef("%s: %v", path, err)
		}
		documents[domain] = keystore.Evidence{Source: path, Kind: keystore.FromDocument, Keys: keys}
	}
	return documents, nil
}
