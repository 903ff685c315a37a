package cli

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/text/textfile"
)

// A real installation must share nothing with a trial by "serve --dev": the trial's token could sign for the real
// domain, and its claims would stay in the log for good.

func isDevConfig(path string) bool {
	text, _ := textfile.Read(path) // a missing file is none
	return bytes.HasPrefix(text, []byte(devMark))
}

func isBesideDevConfig(path string) bool {
	return isDevConfig(filepath.Join(filepath.Dir(path), config.LocalPath))
}

// freshDataDir is the default data_dir for new settings at path, unless a trial uses that.
func freshDataDir(path string) string {
	if !isBesideDevConfig(path) {
		return config.DefaultDataDir(path)
	}
	return filepath.Base(path) + "-data"
}

// refuseDevConfig gives the command that makes the same choices in another file.
func (s *setup) refuseDevConfig(path string) error {
	other := filepath.Join(filepath.Dir(path), "production.toml")
	for n := 2; exists(other); n++ {
		other = filepath.Join(filepath.Dir(path), fmt.Sprintf("production-%d.toml", n))
	}
	words := []string{programName(), "--config", shellQuote(other), "init"}
	add := func(flag, value string) {
		if value != "" {
			words = append(words, flag, shellQuote(value))
		}
	}
	for _, name := range s.Domains {
		add("--domain", name)
	}
	add("--email", s.Email)
	add("--dns", s.DNS)
	add("--webroot", s.Webroot)
	if filepath.IsAbs(s.DataDir) { // the default is relative
		add("--data-dir", s.DataDir)
	}
	if s.Proxied {
		words = append(words, "--behind-proxy")
	}
	if s.Cron {
		words = append(words, "--cron")
	}
	return fmt.Errorf(`%s exists, and holds the trial settings of "serve --dev", which publish only on this machine; `+
		"keep the real ones apart: %s", path, strings.Join(words, " "))
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}
