package config

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/datadir"
	"github.com/mir-keyd/mir-keyd/internal/typed"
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
	c.byName = map[string]*Domain{}
	for _, d := range c.Domains {
		c.domain(d)
	}
	c.public()
	c.distinctListeners()
}

func (c *checker) distinctListeners() {
	listeners := [][2]string{{"local.listen", c.Local.Listen}}
	if c.Public != nil {
		listeners = append(listeners, [2]string{"public.listen", c.Public.Listen})
	}
	if c.DNSServer != nil {
		listeners = append(listeners, [2]string{"dns_server.listen", c.DNSServer.Listen})
	}
	for i, one := range listeners {
		for _, other := range listeners[:i] {
			host, port, _ := net.SplitHostPort(one[1])
			otherHost, otherPort, _ := net.SplitHostPort(other[1])
			if port == otherPort && port != "0" && port != "" && (host == otherHost || host == "" || otherHost == "") {
				c.fail("%s and %s both use port %s; change one", other[0], one[0], port)
			}
		}
	}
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
	c.MasterKeyFile = cmp.Or(c.MasterKeyFile, filepath.Join(c.DataDir, "master.key"))
	c.paths(&c.DataDir)
	c.secretPaths(&c.MasterKeyFile, &c.DatabaseFile)
	if c.Database != "" && c.DatabaseFile != "" {
		c.fail("set database or database_file, not both")
	}
	if c.Database != "" && !IsPostgresURL(c.Database) {
		c.fail("database must be a postgres:// URL; leave it out for SQLite in data_dir")
	}
}

// UnixPrefix starts a listen address that is a Unix socket.
const UnixPrefix = "unix:"

func (c *checker) local() {
	c.Local.Listen = cmp.Or(c.Local.Listen, "127.0.0.1:8471")
	if socket, found := strings.CutPrefix(c.Local.Listen, UnixPrefix); found && socket != "" {
		c.paths(&socket)
		c.Local.Listen = UnixPrefix + socket
		return
	}
	host, valid := c.listenAddress("local.listen", c.Local.Listen)
	if addr, _ := netip.ParseAddr(host); valid && host != "localhost" && !addr.IsLoopback() && !c.Local.AllowRemote {
		c.fail("local.listen %q is not a loopback address, so tokens and user IDs would cross the network unencrypted; "+
			"use 127.0.0.1 or a unix: socket, or set local.allow_remote = true", c.Local.Listen)
	}
}

func (c *checker) public() {
	p := c.Public
	if p == nil {
		return
	}
	p.Listen = cmp.Or(p.Listen, ":443")
	c.listenAddress("public.listen", p.Listen)
	c.choice("public.tls", &p.TLS, TLSAuto, TLSFiles, Off)
	c.choice("public.acme.challenge", &p.ACME.Challenge, ChallengeTLSALPN, ChallengeHTTP, ChallengeDNS)
	c.paths(&p.CertFile, &p.ACME.CAFile)
	c.secretPaths(&p.KeyFile)
	if p.Hostname != "" {
		c.hostName("public.hostname", &p.Hostname)
	}
	if (p.TLS == TLSFiles) != (p.CertFile != "") || (p.TLS == TLSFiles) != (p.KeyFile != "") {
		c.fail(`public.tls = "files", public.cert_file and public.key_file go together; set all three or none`)
	}
	if p.TLS == TLSAuto {
		c.acme(&p.ACME)
	}
}

func (c *checker) acme(a *ACME) {
	a.HTTPListen = cmp.Or(a.HTTPListen, ":80")
	c.listenAddress("public.acme.http_listen", a.HTTPListen)
	if a.Directory != "" {
		c.shownURL("public.acme.directory", &a.Directory)
	}
	names := c.CertificateNames()
	if len(names) == 0 {
		c.fail(`public.tls = "auto" has no name to get a certificate for; set public.hostname`)
	}
	if a.Challenge != ChallengeDNS {
		return
	}
	for _, name := range names {
		if c.ChallengeDomain(name) == nil {
			c.fail("the dns-01 challenge for %s needs write access to _acme-challenge.%s, which neither a delegated "+
				`_mir-key (provider "builtin") nor "manual" gives; use provider rfc2136, cloudflare or route53, `+
				"or the challenge tls-alpn-01 or http-01", name, name)
		}
	}
}

// Hostname returns the registry's own name, or "" if it has none.
func (c *Config) Hostname() string {
	if c.Public != nil && c.Public.Hostname != "" {
		return c.Public.Hostname
	}
	if len(c.Domains) > 0 {
		return c.Domains[0].Name
	}
	return ""
}

// CertificateNames returns the names under which the public listener is reached.
func (c *Config) CertificateNames() (names []string) {
	own := c.Hostname()
	if own != "" {
		names = append(names, own)
	}
	for _, d := range c.Domains {
		if d.WellKnown == WellKnownServe && d.Name != own {
			names = append(names, d.Name)
		}
	}
	return names
}

// ChallengeDomain returns the nearest domain whose DNS host can answer a dns-01
// challenge for name, or nil.
func (c *Config) ChallengeDomain(name string) *Domain {
	for ; name != ""; _, name, _ = strings.Cut(name, ".") {
		if d := c.Domain(name); d != nil && slices.Contains([]string{RFC2136, Cloudflare, Route53}, d.Provider()) {
			return d
		}
	}
	return nil
}

func (c *checker) dnsServer() {
	if s := c.DNSServer; s != nil {
		s.Listen = cmp.Or(s.Listen, ":53")
		c.listenAddress("dns_server.listen", s.Listen)
		c.hostNames("dns_server.nameservers", s.Nameservers)
		if len(s.Nameservers) == 0 {
			c.fail(`dns_server.nameservers is missing; list this server's own name, such as ["ns1.example.com"]`)
		}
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
		c.remote("forward", &f.URL, &f.TokenFile, f.Domains)
		once("forward", f.URL)
	}
	for i := range c.Mirrors {
		m := &c.Mirrors[i]
		c.remote("mirror", &m.URL, &m.TokenFile, m.Domains)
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

func (c *checker) remote(section string, address, tokenFile *string, domains []string) {
	c.shownURL(section+".url", address)
	*address = strings.TrimRight(*address, "/")
	c.secretPaths(tokenFile)
	c.hostNames(section+".domains", domains)
}

// choice checks a value against its options, of which the first is the default.
func (c *checker) choice(key string, value *string, options ...string) {
	*value = cmp.Or(strings.ToLower(strings.TrimSpace(*value)), options[0])
	if !slices.Contains(options, *value) {
		c.fail("%s cannot be %q; choose from: %s", key, *value, strings.Join(options, ", "))
	}
}

func (c *checker) duration(key string, d *Duration, fallback, least time.Duration) {
	switch {
	case d.fault != nil:
		c.fail("%s: %v", key, d.fault)
	case d.given && d.value < least:
		c.fail("%s must be at least %v", key, least)
	case d.given:
		return
	}
	d.value = fallback
}

func (c *checker) paths(paths ...*string) {
	for _, path := range paths {
		if *path != "" && !filepath.IsAbs(*path) {
			*path = filepath.Join(filepath.Dir(c.Path), *path)
		}
	}
}

// secretPaths prefers systemd's copy of a file. The service then needs no access to
// the original, which commands run as root still read. systemd names a credential
// "folder_file" when it loads a whole folder.
func (c *checker) secretPaths(paths ...*string) {
	c.paths(paths...)
	dir := os.Getenv("CREDENTIALS_DIRECTORY")
	for _, path := range paths {
		if dir == "" || *path == "" {
			continue
		}
		for _, name := range []string{filepath.Base(filepath.Dir(*path)) + "_" + filepath.Base(*path), filepath.Base(*path)} {
			if _, err := os.Stat(filepath.Join(dir, name)); err == nil {
				*path = filepath.Join(dir, name)
				break
			}
		}
	}
}

func (c *checker) hostName(key string, name *string) {
	if ascii, err := typed.Domain(*name); err != nil {
		c.fail("%s %q %v", key, *name, err)
	} else {
		*name = ascii
	}
}

func (c *checker) hostNames(key string, names []string) {
	for i := range names {
		c.hostName(key, &names[i])
	}
}

func (c *checker) listenAddress(key, address string) (host string, valid bool) {
	host, port, _ := net.SplitHostPort(address)
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		c.fail(`%s %q must be host:port, such as "127.0.0.1:8471"`, key, address)
		return "", false
	}
	return host, true
}

// servers adds port 53 to name servers that are given without one.
func (c *checker) servers(key string, servers []string) {
	for i, server := range servers {
		if _, _, err := net.SplitHostPort(server); err != nil {
			servers[i] = net.JoinHostPort(strings.Trim(server, "[]"), "53")
		}
		if host, valid := c.listenAddress(key, servers[i]); valid && host == "" {
			c.fail("%s %q names no host", key, server)
		}
	}
}

// shownURL is httpURL for an address that status and logs show.
func (c *checker) shownURL(key string, address *string) *url.URL {
	parsed := c.httpURL(key, address)
	if parsed != nil && parsed.User != nil {
		c.fail("%s must not hold a user or password, as it is shown in logs", key)
	}
	return parsed
}

func (c *checker) httpURL(key string, address *string) *url.URL {
	parsed, err := url.Parse(strings.TrimSpace(*address))
	if err != nil || parsed.Host == "" || parsed.Scheme != "https" && parsed.Scheme != "http" {
		c.fail("%s must be a URL that starts with https:// or http://", key)
		return nil
	}
	parsed.Host = strings.ToLower(parsed.Host)
	*address = parsed.String()
	return parsed
}
