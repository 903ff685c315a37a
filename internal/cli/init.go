package cli

import (
	"bytes"
	"cmp"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"text/template"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/system/datadir"
	"github.com/mir-keyd/mir-keyd/publisher"
)

//go:embed init.toml.tmpl
var initTemplate string

// setup is the choices that init takes.
type setup struct {
	Domains                      []string
	DataDir, Email, DNS, Webroot string
	Proxied, Cron                bool
	Replica                      config.Replica
	// Server is the primary for rfc2136, which only the operator knows.
	Server string
}

func (a *app) initCommand() *cobra.Command {
	var s setup
	command := a.command("init --domain D", "Write a settings file, create keys, and say what to do next", takes(),
		func(ctx context.Context, _ []string) error { return a.initialise(ctx, s) })
	flags := command.Flags()
	flags.StringSliceVar(&s.Domains, "domain", nil, "a domain `D` to sign for; may be repeated")
	flags.StringVar(&s.DataDir, "data-dir", "", "the `DIR` for the database and the master key")
	flags.StringVar(&s.Email, "email", "", "an `ADDRESS` for the certificate authority")
	flags.StringVar(&s.DNS, "dns", "",
		"also publish in DNS, through `PROVIDER`: cloudflare, route53, rfc2136, builtin or manual")
	flags.StringVar(&s.Webroot, "webroot", "", "write mir.json under `DIR`, for another web server to serve")
	flags.BoolVar(&s.Proxied, "behind-proxy", false, "serve plain HTTP on loopback, for a proxy that ends TLS")
	flags.BoolVar(&s.Cron, "cron", false, "rotate from system cron instead of the daemon")
	flags.StringVar(&s.Replica.URL, "replica", "", "keep a replica at `URL`: s3://bucket/prefix, or a folder")
	flags.StringArrayVar(&s.Replica.Recipients, "recipient", nil,
		"encrypt the replica to the age public `KEY`; may be repeated")
	command.MarkFlagsMutuallyExclusive("webroot", "behind-proxy", "email")
	return command
}

// check refuses choices that do not go together, and completes the others for settings at path.
func (s *setup) check(path string) (err error) {
	if len(s.Domains) == 0 {
		return usagef("name the domain to sign for: --domain example.com")
	}
	for i, name := range s.Domains {
		s.Domains[i], err = parseDomain(name)
		if err != nil {
			return err
		}
	}

	s.DNS = strings.ToLower(s.DNS)
	providers := []string{config.Cloudflare, config.Route53, config.RFC2136, config.Builtin, config.Manual}
	if s.DNS != "" && !slices.Contains(providers, s.DNS) {
		return usagef("--dns takes cloudflare, route53, rfc2136, builtin or manual")
	}
	daemonServesKeys := s.DNS == config.Builtin || s.Proxied || s.Webroot+s.DNS == ""
	if s.Cron && daemonServesKeys {
		return usagef("without the daemon, something else must serve the keys; " +
			"give --cron with --webroot, or with a --dns other than builtin")
	}
	if s.Webroot != "" && len(s.Domains) > 1 {
		return usagef("each domain needs a webroot of its own; start with one, and add the others to the file")
	}

	for _, dir := range []*string{&s.DataDir, &s.Webroot} {
		if *dir == "" {
			continue
		}
		*dir, err = filepath.Abs(*dir)
		if err != nil {
			return err
		}
	}
	s.DataDir = cmp.Or(s.DataDir, freshDataDir(path))
	return nil
}

func (s *setup) render() []byte {
	var out bytes.Buffer
	quote := func(s string) string { return string(httpapi.Marshal(s)) } // a JSON string is a TOML string
	layout := template.Must(template.New("").Funcs(template.FuncMap{"quote": quote}).Parse(initTemplate))
	_ = layout.Execute(&out, s) // the template is ours, and a buffer takes every write
	return out.Bytes()
}

// parse returns the settings as they will be once the operator has completed them, which is enough to make keys.
func (s *setup) parse(path string) (*config.Config, error) {
	completed := *s
	completed.Server = "unknown.invalid"
	return config.Parse(completed.render(), path)
}

func (a *app) initialise(ctx context.Context, s setup) error {
	path := cmp.Or(a.configFlag, os.Getenv(config.PathVariable), config.LocalPath)
	if err := s.check(path); err != nil {
		return err
	}
	if isDevConfig(path) {
		return s.refuseDevConfig(path)
	}
	if err := a.completeReplica(ctx, &s.Replica); err != nil {
		return err
	}
	c, err := s.parse(path)
	if err != nil {
		return err
	}
	if err := createFile(path, s.render(), settingsMode); errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists, and is left as it is; "+
			"add a [[domain]] section to it, or name another file with --config", path)
	} else if err != nil {
		return err
	}

	n, err := node.Open(ctx, c, quiet)
	if err != nil {
		return errors.Join(err, os.Remove(path)) // so that init can be run again
	}
	defer n.DB.Close()
	if file := secretFile(c); file != "" {
		_ = datadir.Make(filepath.Dir(file)) // a convenience; the operator may keep it elsewhere
	}
	keys, err := listKeys(ctx, n.Storage, c, "")
	result := struct {
		Config   string              `json:"config"`
		Keys     []publisher.KeyInfo `json:"keys"`
		Warnings []string            `json:"warnings"`
	}{Config: c.Path, Keys: keys, Warnings: c.Warnings}
	report(a, result, func() { a.nextSteps(c, s, keys) })
	return err
}

// New settings hold no secret, and the daemon's user must be able to read them.
const settingsMode = 0o644

// createFile writes a file that must not exist yet.
func createFile(path string, text []byte, mode fs.FileMode) error {
	if _, err := os.Lstat(path); err == nil {
		return fs.ErrExist
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return datadir.WriteFile(path, text, mode)
}
