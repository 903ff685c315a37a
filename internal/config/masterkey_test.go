package config_test

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/config"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestMistakesInTheMasterKeyCommand(t *testing.T) {
	for text, fix := range map[string]string{
		`[]`:                                 "names no program",
		`[" "]`:                              "names no program",
		`["kms get --token hunter2"]`:        "a string of its own",
		`["pass", "hunter2", "|", "head"]`:   "put those in a script",
		"['kms']\nmaster_key_file = 'a.key'": "not both",
	} {
		_, err := config.Parse([]byte("master_key_command = "+text), "a.toml")
		Fails(t, err, "master_key_command", fix)
		Equal(t, "quoted", strings.Contains(err.Error(), "hunter2"), false)
	}
	t.Setenv("MIR_KEYD_MASTER_KEY", "x")
	_, err := config.Parse([]byte("master_key_command = ['kms']"), "a.toml")
	Fails(t, err, "$MIR_KEYD_MASTER_KEY", "unset one")
}

func TestTheMasterKeyCommandGetsTheUnitsCopiesOfSecrets(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("MIR_KEYD_SECRET_COPIES", dir)
	WriteFile(t, dir, "secrets_token", "")
	c := Must(config.Parse([]byte("master_key_command = ['kms', 'secrets/token', 'secrets/mir', 'token']"), "a.toml"))(t)
	Equal(t, "command", strings.Join(c.MasterKeyCommand, " "), "kms "+filepath.Join(dir, "secrets_token")+" secrets/mir token")
	Equal(t, "file", c.MasterKeyFile, "")
}

func TestAKeyCommandInAFlag(t *testing.T) {
	for text, want := range map[string]string{" kms  get - ": "kms,get,-", `["./my kms", 'a b']`: "./my kms,a b"} {
		Equal(t, text, strings.Join(Must(config.ParseKeyCommand(text))(t), ","), want)
	}
	for text, fix := range map[string]string{"": "no program", "[1]": "list of strings", "kms 'a b'": "quotes"} {
		_, err := config.ParseKeyCommand(text)
		Fails(t, err, fix)
	}
}
