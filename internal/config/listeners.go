package config

import (
	"cmp"
	"net"
	"net/netip"
	"slices"
	"strings"
)

// UnixPrefix starts a listen address that is a Unix socket.
const UnixPrefix = "unix:"

func (c *checker) local() {
	c.Local.Listen = cmp.Or(c.Local.Listen, "127.0.0.1:8471")
	if socket, found := strings.CutPrefix(c.Local.Listen, UnixPrefix); found && socket != "" {
		c.paths(&socket)
		c.Local.Listen = UnixPrefix + socket
		return
	}
	host, valid := c.listenAddress("local.listen", &c.Local.Listen)
	addr, _ := netip.ParseAddr(host)
	loopback := host == "localhost" || addr.IsLoopback()
	if valid && !loopback && !c.Local.AllowRemote {
		c.fail("local.listen %q is not a loopback address, "+
			"so tokens and user IDs would cross the network unencrypted; "+
			"use 127.0.0.1 or a unix: socket, or set local.allow_remote = true", c.Local.Listen)
	}
}

func (c *checker) public() {
	p := c.Public
	if p == nil {
		return
	}
	p.Listen = cmp.Or(p.Listen, ":443")
	c.listenAddress("public.listen", &p.Listen)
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
	c.listenAddress("public.acme.http_listen", &a.HTTPListen)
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
		c.listenAddress("dns_server.listen", &s.Listen)
		c.hostNames("dns_server.nameservers", s.Nameservers)
		if len(s.Nameservers) == 0 {
			c.fail(`dns_server.nameservers is missing; list this server's own name, such as ["ns1.example.com"]`)
		}
	}
}

func (c *checker) distinctListeners() {
	type listener struct{ setting, address string }
	listeners := []listener{{"local.listen", c.Local.Listen}}
	if c.Public != nil {
		listeners = append(listeners, listener{"public.listen", c.Public.Listen})
	}
	if c.DNSServer != nil {
		listeners = append(listeners, listener{"dns_server.listen", c.DNSServer.Listen})
	}

	for i, one := range listeners {
		for _, other := range listeners[:i] {
			host, port, _ := net.SplitHostPort(one.address)
			otherHost, otherPort, _ := net.SplitHostPort(other.address)
			samePort := port == otherPort && port != "0" && port != ""
			sameHost := host == otherHost || host == "" || otherHost == "" // no host means every one
			if samePort && sameHost {
				c.fail("%s and %s both use port %s; change one", other.setting, one.setting, port)
			}
		}
	}
}
