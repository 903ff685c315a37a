package config

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"github.com/mir-keyd/mir-keyd/internal/vault"
)

const defaultKeyFile = "master.key"

// masterKey leaves MasterKeyFile empty where a command is set, so that nothing can write a key there.
func (c *checker) masterKey() {
	if c.MasterKeyCommand == nil {
		c.MasterKeyFile = cmp.Or(c.MasterKeyFile, filepath.Join(c.DataDir, defaultKeyFile))
		return
	}
	if c.MasterKeyFile != "" {
		c.fail("set master_key_file or master_key_command, not both")
	}
	if os.Getenv(vault.KeyVariable) != "" {
		c.fail("master_key_command and $%s both give the master key; unset one", vault.KeyVariable)
	}
	if err := checkKeyCommand(c.MasterKeyCommand); err != nil {
		c.fail("master_key_command %v", err)
		return
	}
	useSecretCopies(c.MasterKeyCommand[1:])
	c.paths(&c.DataDir)
	c.Warnings = append(c.Warnings, c.LeftoverKeys()...)
}

// checkKeyCommand never quotes the command, which may hold a credential.
func checkKeyCommand(args []string) error {
	const example = `["systemd-creds", "decrypt", "master.cred", "-"]`
	isShellSyntax := func(arg string) bool { return slices.Contains([]string{"|", "||", "&&", "<", ">"}, arg) }
	switch {
	case len(args) == 0 || strings.TrimSpace(args[0]) == "":
		return errors.New("names no program; write it as " + example)
	case strings.Contains(args[0], " ") && !strings.Contains(strings.Fields(args[0])[0], "/"):
		return errors.New("runs without a shell, so each argument is a string of its own, as in " + example)
	case slices.ContainsFunc(args, isShellSyntax):
		return errors.New("runs without a shell, so it can have no pipe or redirection; put those in a script")
	}
	return nil
}

// useSecretCopies points an argument such as "secrets/kms.token" at the copy that the packaged units make.
// Any other stays as it is, since it need not be a path.
func useSecretCopies(args []string) {
	dir := os.Getenv("MIR_KEYD_SECRET_COPIES")
	for i, arg := range args {
		name, inSecrets := strings.CutPrefix(arg, "secrets/")
		if dir == "" || !inSecrets {
			continue
		}
		copied := filepath.Join(dir, "secrets_"+name)
		if _, err := os.Stat(copied); err == nil {
			args[i] = copied
		}
	}
}

// ParseKeyCommand reads a command from a flag: words between spaces, or a list as in the settings.
func ParseKeyCommand(text string) ([]string, error) {
	const listAdvice = `write it as in the settings: '["program", "an argument"]'`
	var list struct{ Args []string }
	switch {
	case strings.HasPrefix(strings.TrimSpace(text), "["):
		if toml.Unmarshal([]byte("args = "+text), &list) != nil {
			return nil, errors.New("is not a list of strings; " + listAdvice)
		}
	case strings.ContainsAny(text, `"'\`):
		return nil, errors.New("runs without a shell, so quotes mean nothing in it; " + listAdvice)
	default:
		list.Args = strings.Fields(text)
	}
	return list.Args, checkKeyCommand(list.Args)
}

// LeftoverKeys has a line for each key file that is still in a usual place, though a command gives the key.
func (c *Config) LeftoverKeys() (lines []string) {
	if c.MasterKeyCommand == nil {
		return nil
	}
	for _, file := range []string{
		filepath.Join(c.DataDir, defaultKeyFile),
		filepath.Join(c.DataDir, defaultKeyFile+".new"), // of an interrupted rotation
		filepath.Join(filepath.Dir(c.Path), "secrets", defaultKeyFile),
	} {
		if _, err := os.Lstat(file); err == nil {
			lines = append(lines, fmt.Sprintf(`%s still lies on the disk, though master_key_command is set; `+
				`move it away, and delete it if "mir-keyd keys list" still works`, file))
		}
	}
	return lines
}
