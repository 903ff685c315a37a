package cli

import (
	"context"
	"errors"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

func (a *app) configCheckCommand() *cobra.Command {
	return a.command("check", "Check the settings and the files that they name", takes(), a.checkConfig)
}

func (a *app) checkConfig(ctx context.Context, _ []string) error {
	c, err := a.config()
	if err == nil {
		err = errors.Join(node.Check(ctx, c), checkKeyCommand(ctx, c))
	}

	result := struct {
		OK       bool     `json:"ok"`
		Problems []string `json:"problems"`
		Warnings []string `json:"warnings"`
	}{OK: err == nil}
	if err != nil {
		result.Problems = strings.Split(err.Error(), "\n")
		report(a, result, func() {})
		return err
	}
	result.Warnings = c.Warnings
	report(a, result, func() {
		a.list("warning: ", c.Warnings)
		a.printf("%s is valid: %s", c.Path, count(len(c.Domains), "domain"))
	})
	return nil
}

// checkKeyCommand is no part of [node.Check], or a daemon would run the command twice as it starts.
func checkKeyCommand(ctx context.Context, c *config.Config) error {
	if err := node.MasterKey(c).Check(ctx); err != nil {
		return &config.Error{Err: err}
	}
	return nil
}

func (a *app) config() (*config.Config, error) {
	path := config.Find(a.configFlag)
	if path == "" {
		return nil, config.Errorf(`found no ./%s or %s; `+
			`write one with "mir-keyd init --domain example.com", or try "mir-keyd serve --dev"`,
			config.LocalPath, config.SystemPath)
	}
	return config.Load(path)
}

// optionalConfig serves commands that need no settings, but use those that exist.
func (a *app) optionalConfig() (*config.Config, error) {
	path := config.Find(a.configFlag)
	if path == "" {
		return &config.Config{}, nil
	}
	c, err := config.Load(path)
	if path == config.SystemPath && a.configFlag == "" && errors.Is(err, os.ErrPermission) {
		return &config.Config{}, nil // the service's settings are not this user's
	}
	return c, err
}

func parseDomain(name string) (string, error) {
	ascii, err := typed.Domain(name)
	if err != nil {
		return "", usagef("the domain %q %v", name, err)
	}
	return ascii, nil
}

// someDomains returns the domain that --domain names, or else all.
func someDomains(c *config.Config, flag string) (names []string, err error) {
	if flag == "" {
		for _, d := range c.Domains {
			names = append(names, d.Name)
		}
		return names, nil
	}
	name, err := parseDomain(flag)
	if err == nil && c.Domain(name) == nil {
		err = usagef("%s is not a [[domain]] in %s", name, c.Path)
	}
	return []string{name}, err
}

// oneDomain returns the domain that --domain names, or else the only one.
func oneDomain(c *config.Config, flag string) (string, error) {
	names, err := someDomains(c, flag)
	switch {
	case err != nil:
		return "", err
	case len(names) != 1:
		return "", usagef("%d domains are configured; name one with --domain", len(names))
	}
	return names[0], nil
}
