package cli

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"filippo.io/age"
	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/feature/backup"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/system/datadir"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
)

const passphraseVariable = "MIR_KEYD_BACKUP_PASSPHRASE"

func passphraseFlag(command *cobra.Command, file *string) {
	command.Flags().StringVar(file, "passphrase-file", "",
		"read the passphrase from `FILE` (default: $"+passphraseVariable+", or ask)")
}

// passphrase takes it from a file, the environment or the terminal, asking once for each prompt.
func (a *app) passphrase(ctx context.Context, file, alternative string, prompts ...string) (string, error) {
	if file != "" || os.Getenv(passphraseVariable) != "" {
		return config.Secret("passphrase", file, passphraseVariable)
	}
	if !terminal.Is(os.Stdin) {
		return "", usagef("backups are encrypted; give %s, --passphrase-file or $%s", alternative, passphraseVariable)
	}
	var first string
	for _, prompt := range prompts {
		answer, err := a.askHidden(ctx, prompt)
		if err != nil {
			return "", err
		}
		first = cmp.Or(first, answer)
		if answer == "" || answer != first {
			return "", errors.New("the passphrase is empty, or differs from the first")
		}
	}
	return first, nil
}

// fileClockLag allows for file times, which come from a coarser clock.
const fileClockLag = 10 * time.Millisecond

type backupFlags struct {
	recipients, recipientFiles []string
	passphraseFile             string
}

func (a *app) backupCommand() *cobra.Command {
	var f backupFlags
	command := a.nodeCommand("backup FILE",
		`Write one encrypted file with all that a restore needs; "-" is standard output`, takes("FILE"),
		func(ctx context.Context, n *node.Node, args []string) error { return a.backup(ctx, n, args[0], f) })
	command.Example = `  mir-keyd backup --recipient age1… mir-keyd.age
  mir-keyd backup --passphrase-file backup.passphrase - | ssh vault 'cat > mir-keyd.age'`
	command.Flags().StringArrayVarP(&f.recipients, "recipient", "r", nil,
		"encrypt to an age public `KEY`; may be repeated")
	command.Flags().StringArrayVarP(&f.recipientFiles, "recipients-file", "R", nil,
		"encrypt to the age public keys in `FILE`")
	passphraseFlag(command, &f.passphraseFile)
	command.MarkFlagsMutuallyExclusive("passphrase-file", "recipient")
	command.MarkFlagsMutuallyExclusive("passphrase-file", "recipients-file")
	return command
}

func (a *app) backupRecipients(ctx context.Context, f backupFlags) ([]age.Recipient, error) {
	if len(f.recipients)+len(f.recipientFiles) == 0 {
		passphrase, err := a.passphrase(ctx, f.passphraseFile, "--recipient", "Passphrase: ", "Again: ")
		if err != nil {
			return nil, err
		}
		recipient, err := age.NewScryptRecipient(passphrase)
		return []age.Recipient{recipient}, err
	}
	lines := []byte(strings.Join(f.recipients, "\n"))
	for _, file := range f.recipientFiles {
		text, err := a.readFile(file)
		if err != nil {
			return nil, err
		}
		lines = append(append(lines, '\n'), text...)
	}
	recipients, err := age.ParseRecipients(bytes.NewReader(trimLines(lines)))
	if err != nil { // not wrapped: it may quote a private key given by mistake
		return nil, usagef(`a recipient is not an age public key; those start with "age1"`)
	}
	return recipients, nil
}

// trimLines drops the stray spaces that age's parsers refuse.
func trimLines(text []byte) (trimmed []byte) {
	for line := range bytes.Lines(text) {
		trimmed = append(append(trimmed, bytes.TrimSpace(line)...), '\n')
	}
	return trimmed
}

func (a *app) backup(ctx context.Context, n *node.Node, path string, f backupFlags) error {
	if path == "-" && terminal.Is(os.Stdout) {
		return usagef("a backup is binary; redirect it, or name a file")
	}
	if err := checkReplaceable(path); err != nil {
		return err
	}
	recipients, err := a.backupRecipients(ctx, f)
	if err != nil {
		return err
	}
	if err := checkNotAnothers(ctx, n, path); err != nil {
		return err
	}

	var header backup.Header
	progress := terminal.NewProgress(a.stderr, "rows")
	write := func(w io.Writer) (err error) {
		defer progress.Clear()
		installation := backup.Installation{Config: n.Config, DB: n.DB, Vault: n.Vault}
		header, err = installation.Write(ctx, w, recipients, progress.Add)
		return err
	}
	if path == "-" {
		err = cmp.Or(write(a.stdout), a.stdout.Flush())
	} else {
		err = datadir.Write(path, 0o600, write)
	}
	if err != nil {
		return err
	}
	// A full disk or a standby is no reason to fail a good backup.
	_ = backup.NoteTaken(ctx, n.DB, header.Taken, placeOf(path, "standard output"))
	if path == "-" {
		return nil
	}

	result := struct {
		File   string `json:"file"`
		Claims int64  `json:"claims"`
	}{File: path, Claims: header.Claims}
	report(a, result, func() { a.printf("Wrote %s, with %s.", path, count(header.Claims, "claim")) })
	return nil
}

// placeOf names a file for a reader who is in another folder. stream is what "-" stands for.
func placeOf(path, stream string) string {
	if path == "-" {
		return stream
	}
	absolute, _ := filepath.Abs(path)
	return cmp.Or(absolute, path)
}

// checkNotAnothers keeps a backup that is older than the installation. After a lost
// disk, cron or the daemon starts afresh, and its backup must not replace the good one.
func checkNotAnothers(ctx context.Context, n *node.Node, path string) error {
	born, err := backup.Born(ctx, n.DB)
	if err != nil {
		return err
	}
	old, err := os.Stat(path)
	replaces := err == nil && path != "-" && old.Size() > 0
	if replaces && old.ModTime().Add(fileClockLag).Before(born) {
		return fmt.Errorf("%s is older than this installation, so it is another's backup, and is left as it is; "+
			"restore it, or move it away", path)
	}
	return nil
}

// checkReplaceable lets a backup replace only an earlier one.
func checkReplaceable(path string) error {
	const ageMagic = "age-encryption.org/"
	info, err := os.Stat(path)
	if err != nil || path == "-" || info.Mode().IsRegular() && info.Size() == 0 {
		return nil
	}
	head := make([]byte, len(ageMagic))
	if info.Mode().IsRegular() {
		if file, err := os.Open(path); err == nil {
			_, _ = io.ReadFull(file, head)
			_ = file.Close()
		}
	}
	if string(head) != ageMagic {
		return usagef("%s exists and is no backup; name another file", path)
	}
	return nil
}
