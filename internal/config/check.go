package config

import (
	"cmp"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/mir-keyd/mir-keyd/internal/system/datadir"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

// checker fills in defaults and collects every problem, so that one run shows all.
type checker struct {
	*Config
	shownPath string
	problems  []error
}

func (c *checker) fail(format string, args ...any) {
	c.problems = append(c.problems, fmt.Errorf("%s: %s", c.shownPath, fmt.Sprintf(format, args...)))
}

func (c *checker) warn(format string, args ...any) {
	c.Warnings = append(c.Warnings, fmt.Sprintf(format, args...))
}

func (c *checker) all() {
	c.storage()
	c.choice("log_level", &c.LogLevel, "info", "debug", "warn", "error")
	c.choice("log_format", &c.LogFormat, "text", "json")
	c.local()
	c.dnsServer()
	c.discovery()
	c.registry()
	c.erasureRequests()
	c.replicas()
	c.notifications()
	c.byName = map[string]*Domain{}
	for _, d := range c.Domains {
		c.domain(d)
	}
	c.public()
	c.distinctListeners()
}

// DefaultDataDir returns the data_dir of a settings file that names none.
func DefaultDataDir(path string) string {
	if absolute, _ := filepath.Abs(path); absolute == SystemPath {
		return datadir.SystemDir
	}
	return "mir-keyd-data"
}

func (c *checker) storage() {
	c.DataDir = cmp.Or(c.DataDir, DefaultDataDir(c.Path))
	c.masterKey()
	c.paths(&c.DataDir)
	c.secretPaths(&c.MasterKeyFile, &c.DatabaseFile)
	if c.Database != "" && c.DatabaseFile != "" {
		c.fail("set database or database_file, not both")
	}
	if c.Database != "" && !IsPostgresURL(c.Database) {
		c.fail("database must be a postgres:// URL; leave it out for SQLite in data_dir")
	}
}

func (c *checker) discovery() {
	c.servers("discovery.resolvers", c.Discovery.Resolvers)
	c.paths(&c.Discovery.CAFile)
	if c.Discovery.Proxy != "" {
		c.httpURL("discovery.proxy", &c.Discovery.Proxy)
	}
}

func (c *checker) registry() {
	r := &c.Registry
	c.choice("registry.serve", &r.Serve, ServePublic, ServeLocal)
	for i := range r.Accept {
		if r.Accept[i] != "*" {
			c.hostName("registry.accept", &r.Accept[i])
		}
	}
	if r.RateLimit < 0 || r.PartnerRateLimit < 0 {
		c.fail("a rate limit cannot be negative; 0 means none")
	}
	if r.Quota < 0 || r.Quota > 1e15 {
		c.fail("registry.quota must be a number of claims a day, up to 10^15; 0 means none")
	}
	c.duration("registry.recheck", &r.Recheck, time.Hour, time.Second)
	seen := map[string]bool{}
	once := func(section, name string) {
		if seen[section+name] {
			c.fail("%s %s is listed twice; remove one", section, name)
		}
		seen[section+name] = true
	}
	for i := range c.Forwards {
		f := &c.Forwards[i]
		c.remote("forward", &f.URL, f.Domains)
		c.paths(&f.CAFile)
		c.secretPaths(&f.TokenFile)
		c.tokenHeader("forward", &f.TokenHeader, f.TokenFile+f.TokenEnv != "")
		once("forward", f.URL)
		for _, earlier := range c.Forwards[:i] {
			if earlier.URL != f.URL && typed.SameRegistry(earlier.URL, f.URL) {
				c.warn("forward %s and %s are the same registry; remove one", earlier.URL, f.URL)
			}
		}
	}
	for i := range c.Mirrors {
		m := &c.Mirrors[i]
		c.remote("mirror", &m.URL, m.Domains)
		c.paths(&m.CAFile)
		c.secretPaths(&m.TokenFile)
		c.tokenHeader("mirror", &m.TokenHeader, m.TokenFile+m.TokenEnv != "")
		c.duration("mirror.interval", &m.Interval, 5*time.Second, time.Second)
		if len(m.Domains) == 0 {
			c.fail("mirror.domains is missing; list the domains to follow")
		}
		for _, domain := range m.Domains {
			once("mirror", m.URL+" for "+domain)
		}
	}
	for i := range c.Types {
		t := &c.Types[i]
		name, err := typed.Type(t.Name)
		if err != nil {
			c.fail("type.name %q %v", t.Name, err)
		}
		t.Name = name
		c.paths(&t.SchemaFile)
		once("type", name)
	}
}

// remote changes nothing more in the address, or stored cursors would no longer be found by it.
func (c *checker) remote(section string, address *string, domains []string) {
	if parsed := c.parseURL(section+".url", *address); parsed != nil {
		c.refuseLogin(section+".url", parsed)
		*address = strings.TrimRight(parsed.String(), "/")
	}
	c.hostNames(section+".domains", domains)
}

// ownHeaders are set by the client, or never reach the registry.
var ownHeaders = []string{"host", "content-type", "content-length", "transfer-encoding", "connection", "user-agent"}

// tokenHeader never shows the value, into which the token may have been pasted.
func (c *checker) tokenHeader(section string, header *string, hasToken bool) {
	*header = strings.TrimSuffix(strings.TrimSpace(*header), ":")
	switch {
	case *header == "":
	case !httpguts.ValidHeaderFieldName(*header) || slices.Contains(ownHeaders, strings.ToLower(*header)):
		c.fail(`%s.token_header must be only the name of the token's header, such as "x-api-key"`, section)
	case !hasToken:
		c.fail("%s.token_header needs a token; set token_file or token_env", section)
	}
}
