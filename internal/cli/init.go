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

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/protocol/keyfetch"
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
	command.MarkFlagsMutuallyExclusive("webroot", "behind-proxy", "email")
	return command
}

func (s setup) render(path string) (text []byte, err error) {
	if len(s.Domains) == 0 {
		return nil, usagef("name the domain to sign for: --domain example.com")
	}
	for i, name := range s.Domains {
		s.Domains[i], err = parseDomain(name)
		if err != nil {
			return nil, err
		}
	}

	s.DNS = strings.ToLower(s.DNS)
	providers := []string{config.Cloudflare, config.Route53, config.RFC2136, config.Builtin, config.Manual}
	if s.DNS != "" && !slices.Contains(providers, s.DNS) {
		return nil, usagef("--dns takes cloudflare, route53, rfc2136, builtin or manual")
	}
	daemonServesKeys := s.DNS == config.Builtin || s.Proxied || s.Webroot+s.DNS == ""
	if s.Cron && daemonServesKeys {
		return nil, usagef("without the daemon, something else must serve the keys; " +
			"give --cron with --webroot, or with a --dns other than builtin")
	}
	if s.Webroot != "" && len(s.Domains) > 1 {
		return nil, usagef("each domain needs a webroot of its own; start with one, and add the others to the file")
	}

	for _, dir := range []*string{&s.DataDir, &s.Webroot} {
		if *dir == "" {
			continue
		}
		*dir, err = filepath.Abs(*dir)
		if err != nil {
			return nil, err
		}
	}
	s.DataDir = cmp.Or(s.DataDir, config.DefaultDataDir(path))

	var out bytes.Buffer
	quote := func(s string) string { return string(httpapi.Marshal(s)) } // a JSON string is a TOML string
	layout := template.Must(template.New("").Funcs(template.FuncMap{"quote": quote}).Parse(initTemplate))
	err = layout.Execute(&out, s)
	return out.Bytes(), err
}

func (a *app) initialise(ctx context.Context, s setup) error {
	path := cmp.Or(a.configFlag, os.Getenv(config.PathVariable), config.LocalPath)
	text, err := s.render(path)
	if err != nil {
		return err
	}
	c, err := config.Parse(text, path)
	if err != nil {
		return err
	}
	if err := createFile(path, text, settingsMode); errors.Is(err, fs.ErrExist) {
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
	keys, err := listKeys(ctx, n.Storage, c, "")
	result := struct {
		Config string              `json:"config"`
		Keys   []publisher.KeyInfo `json:"keys"`
	}{Config: c.Path, Keys: keys}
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

func (a *app) nextSteps(c *config.Config, s setup, keys []publisher.KeyInfo) {
	a.printf("Wrote %s, and created %s in %s.", c.Path, count(len(keys), "key"), c.DataDir)
	a.printf("")
	a.printf("Next:")
	number := 0
	step := func(format string, args ...any) {
		number++
		a.printf("  %d. %s", number, fmt.Sprintf(format, args...))
	}
	all := strings.Join(c.CertificateNames(), " and ")
	program := "mir-keyd"
	if found, _ := filepath.Abs(config.Find("")); found != c.Path {
		program += " --config " + shellQuote(c.Path)
	}

	step(`If this domain has signed claims before, add its keys first: %s keys import FILE`, program)
	switch {
	case s.Webroot != "":
		step(`Have your web server serve %s at %s`,
			filepath.Join(c.Domains[0].Webroot, claim.DocumentPath), keyfetch.URL(c.Domains[0].Name))
	case s.Cron:
	case s.Proxied:
		step("Have your proxy pass %s of %s to http://%s, keeping the Host header.",
			claim.DocumentPath, all, c.Public.Listen)
	default:
		step("Point %s at this host and open port 443. Starting the daemon agrees to Let's Encrypt's terms.", all)
	}

	switch c.Domains[0].Provider() {
	case config.Manual:
		step("Add these DNS records:")
		for _, key := range keys {
			a.printf("       %s.%s. 3600 IN TXT %q", claim.TXTLabel, key.Domain, key.Public.TXT())
		}
	case config.Builtin:
		step("Point %s at this host, open port 53 for UDP and TCP, and add:", c.DNSServer.Nameservers[0])
		for _, d := range c.Domains {
			a.printf("       %s.%s. 3600 IN NS %s.", claim.TXTLabel, d.Name, c.DNSServer.Nameservers[0])
		}
	case config.Cloudflare, config.Route53, config.RFC2136:
		step("Complete [domain.dns] in the file, supply its secret, and run: %s config check", program)
	}
	switch {
	case s.Cron:
		step("Publish the keys: %s sync", program)
		step("Run this every hour from cron: %s rotate --if-due", program)
	case c.Path == config.SystemPath:
		step("Start the daemon: systemctl enable --now mir-keyd")
	default:
		step("Start the daemon: %s serve", program)
	}
	step("See that the keys are published: %s status", program)
	step("Make a token for your app: %s token create myapp", program)
	step("Back up. Without the subject secret, every user gets a new subject: %s backup --help", program)
}
