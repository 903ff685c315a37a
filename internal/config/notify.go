package config

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
)

// Notify is somewhere that the operator is told of events and problems.
type Notify struct {
	URL        string   `toml:"url"`
	URLFile    string   `toml:"url_file"`
	URLEnv     string   `toml:"url_env"`
	SecretFile string   `toml:"secret_file"`
	SecretEnv  string   `toml:"secret_env"`
	TextOnly   bool     `toml:"text_only"`
	Command    []string `toml:"command"`

	// ID names the target in the database, and gives no secret away.
	ID string `toml:"-"`
}

func (c *checker) notifications() {
	if c.HeartbeatURL != "" {
		c.httpURL("heartbeat_url", &c.HeartbeatURL)
	}
	for i := range c.Notify {
		n := &c.Notify[i]
		// From the settings as they are written: the service reads a copy of url_file, and root the original.
		sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %q %q", n.URL, n.URLFile, n.URLEnv, n.Command))
		n.ID = fmt.Sprintf("%x", sum[:8])
		if slices.ContainsFunc(c.Notify[:i], func(earlier Notify) bool { return earlier.ID == n.ID }) {
			c.fail("[[notify]] number %d repeats an earlier one; remove it", i+1)
		}
		c.notifyTarget(n)
	}
}

func (c *checker) notifyTarget(n *Notify) {
	ways := slices.DeleteFunc([]bool{n.URL != "", n.URLFile != "", n.URLEnv != "", len(n.Command) > 0},
		func(set bool) bool { return !set })
	if len(ways) != 1 {
		c.fail("each [[notify]] needs exactly one of url, url_file, url_env and command")
		return
	}
	c.secretPaths(&n.URLFile, &n.SecretFile)
	if n.URL != "" {
		c.httpURL("notify.url", &n.URL)
	}
	if len(n.Command) == 0 {
		return
	}

	if n.SecretFile != "" || n.SecretEnv != "" || n.TextOnly {
		c.fail("notify.secret_file, secret_env and text_only are for a url; remove them from the command's section")
	}
	if strings.TrimSpace(n.Command[0]) == "" {
		c.fail(`notify.command must start with a program, as in ["mail", "-s", "mir-keyd", "ops"]`)
	}
	if strings.Contains(n.Command[0], "/") {
		c.paths(&n.Command[0])
	}
}

// SecretVariables returns the environment variables that these settings take secrets from.
func (c *Config) SecretVariables() []string {
	names := []string{DatabaseVariable}
	for _, d := range c.Domains {
		names = append(names, d.SubjectSecretEnv)
		if d.DNS != nil {
			names = append(names, d.DNS.TokenEnv, d.DNS.TSIGSecretEnv)
		}
	}
	for _, f := range c.Forwards {
		names = append(names, f.TokenEnv)
	}
	for _, m := range c.Mirrors {
		names = append(names, m.TokenEnv)
	}
	for _, n := range c.Notify {
		names = append(names, n.URLEnv, n.SecretEnv)
	}
	return names
}
