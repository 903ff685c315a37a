// Package config reads and checks mir-keyd.toml. docs/settings.md describes
// every key, and a test keeps the two in step.
package config

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/robfig/cron/v3"

	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

// Config is a checked configuration, with defaults filled in, names in lower
// case and paths absolute.
type Config struct {
	DataDir       string `toml:"data_dir"`
	Database      string `toml:"database"`
	DatabaseFile  string `toml:"database_file"`
	MasterKeyFile string `toml:"master_key_file"`
	LogLevel      string `toml:"log_level"`
	LogFormat     string `toml:"log_format"`

	MasterKeyCommand []string `toml:"master_key_command"`
	HeartbeatURL     string   `toml:"heartbeat_url"`

	Local     Local      `toml:"local"`
	Public    *Public    `toml:"public"`
	DNSServer *DNSServer `toml:"dns_server"`
	Discovery Discovery  `toml:"discovery"`
	Registry  Registry   `toml:"registry"`
	Forwards  []Forward  `toml:"forward"`
	Mirrors   []Mirror   `toml:"mirror"`
	Replicas  []Replica  `toml:"replica"`
	Notify    []Notify   `toml:"notify"`
	Types     []Type     `toml:"type"`
	Domains   []*Domain  `toml:"domain"`

	Path string `toml:"-"`
	// Warnings are about settings that are valid, but probably not meant.
	Warnings []string `toml:"-"`

	byName map[string]*Domain
}

// Domain returns the settings of a domain, or nil.
func (c *Config) Domain(name string) *Domain { return c.byName[name] }

// Local is the listener for signing, status and metrics.
type Local struct {
	Listen      string `toml:"listen"`
	AllowRemote bool   `toml:"allow_remote"`
}

// Public is the listener for mir.json and the registry.
type Public struct {
	Listen         string    `toml:"listen"`
	Hostname       string    `toml:"hostname"`
	TLS            string    `toml:"tls"`
	CertFile       string    `toml:"cert_file"`
	KeyFile        string    `toml:"key_file"`
	TrustedProxies []Network `toml:"trusted_proxies"`
	ACME           ACME      `toml:"acme"`
}

// The values of settings that offer a choice.
const (
	Off = "off"

	TLSAuto  = "auto"
	TLSFiles = "files"

	ChallengeTLSALPN = "tls-alpn-01"
	ChallengeHTTP    = "http-01"
	ChallengeDNS     = "dns-01"

	ServePublic = "public"
	ServeLocal  = "local"

	SubjectHMAC   = "hmac"
	SubjectSHA256 = "sha256"

	WellKnownServe = "serve"
	WellKnownFile  = "file"

	Builtin    = "builtin"
	Manual     = "manual"
	RFC2136    = "rfc2136"
	Cloudflare = "cloudflare"
	Route53    = "route53"
)

// ACME says how certificates are obtained.
type ACME struct {
	Email      string `toml:"email"`
	Challenge  string `toml:"challenge"`
	Directory  string `toml:"directory"`
	CAFile     string `toml:"ca_file"`
	HTTPListen string `toml:"http_listen"`
}

// DNSServer is the built-in authoritative server.
type DNSServer struct {
	Listen      string   `toml:"listen"`
	Nameservers []string `toml:"nameservers"`
}

// Discovery says how keys are looked up.
type Discovery struct {
	Resolvers     []string  `toml:"resolvers"`
	CAFile        string    `toml:"ca_file"`
	AllowNetworks []Network `toml:"allow_networks"`
	Proxy         string    `toml:"proxy"`
}

// Registry says whose claims are taken and who may read them.
type Registry struct {
	Serve            string   `toml:"serve"`
	Accept           []string `toml:"accept"`
	RateLimit        int      `toml:"rate_limit"`
	PartnerRateLimit int      `toml:"partner_rate_limit"`
	Quota            int64    `toml:"quota"`
	Recheck          Duration `toml:"recheck"`
	// HonourErasures lists the domains whose requests for erasure are carried out unasked, or "*".
	HonourErasures []string `toml:"honour_erasures"`
}

// Forward is a registry that receives this one's claims.
type Forward struct {
	// URL is also the key of the stored cursor, so it keeps its spelling. The client finds the API from it.
	URL         string   `toml:"url"`
	Domains     []string `toml:"domains"`
	TokenFile   string   `toml:"token_file"`
	TokenEnv    string   `toml:"token_env"`
	TokenHeader string   `toml:"token_header"`
	CAFile      string   `toml:"ca_file"`
}

// Mirror is a registry that this one follows.
type Mirror struct {
	// URL keeps its spelling, as that of a [Forward] does.
	URL         string   `toml:"url"`
	Domains     []string `toml:"domains"`
	Interval    Duration `toml:"interval"`
	TokenFile   string   `toml:"token_file"`
	TokenEnv    string   `toml:"token_env"`
	TokenHeader string   `toml:"token_header"`
	CAFile      string   `toml:"ca_file"`
}

// Type describes a claim type.
type Type struct {
	Name        string `toml:"name"`
	Description string `toml:"description"`
	SchemaFile  string `toml:"schema_file"`
}

// Domain is a domain that this installation signs for.
type Domain struct {
	Name              string   `toml:"name"`
	KeyLifetime       Duration `toml:"key_lifetime"`
	Schedule          string   `toml:"schedule"`
	Overlap           Duration `toml:"overlap"`
	DNSRetention      Duration `toml:"dns_retention"`
	TTL               Duration `toml:"ttl"`
	Subject           string   `toml:"subject"`
	SubjectSecretFile string   `toml:"subject_secret_file"`
	SubjectSecretEnv  string   `toml:"subject_secret_env"`
	AllowPII          []string `toml:"allow_pii"`
	Strict            bool     `toml:"strict"`
	WellKnown         string   `toml:"well_known"`
	Webroot           string   `toml:"webroot"`
	CheckURL          string   `toml:"check_url"`
	SkipSighting      bool     `toml:"skip_sighting"`
	DNS               *DNS     `toml:"dns"`

	// Ticks is the parsed Schedule, or nil when that is "off".
	Ticks cron.Schedule `toml:"-"`
}

// Provider returns the DNS provider's name, or "" for a domain without DNS.
func (d *Domain) Provider() string {
	if d.DNS == nil {
		return ""
	}
	return d.DNS.Provider
}

// DNS says where a domain's TXT records are kept.
type DNS struct {
	Provider     string   `toml:"provider"`
	Zone         string   `toml:"zone"`
	CheckServers []string `toml:"check_servers"`

	Server         string `toml:"server"`
	TSIGName       string `toml:"tsig_name"`
	TSIGAlgorithm  string `toml:"tsig_algorithm"`
	TSIGSecretFile string `toml:"tsig_secret_file"`
	TSIGSecretEnv  string `toml:"tsig_secret_env"`

	ZoneID          string `toml:"zone_id"`
	Endpoint        string `toml:"endpoint"`
	TokenFile       string `toml:"token_file"`
	TokenEnv        string `toml:"token_env"`
	CredentialsFile string `toml:"credentials_file"`
}

// Duration is a length of time that may be written in days.
type Duration struct {
	value time.Duration
	given bool
	fault error
}

// Get returns the duration.
func (d Duration) Get() time.Duration { return d.value }

func (d Duration) String() string { return typed.FormatDuration(d.value) }

// UnmarshalText implements [encoding.TextUnmarshaler]. A fault is kept for the
// checks, which can name the key.
func (d *Duration) UnmarshalText(text []byte) error {
	d.value, d.fault = typed.Duration(string(text))
	d.given = true
	return nil
}

// Network is an address range, or one address.
type Network struct{ prefix netip.Prefix }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (n *Network) UnmarshalText(text []byte) (err error) {
	if addr, err := netip.ParseAddr(string(text)); err == nil {
		n.prefix = netip.PrefixFrom(addr.Unmap(), addr.Unmap().BitLen())
		return nil
	}
	n.prefix, err = netip.ParsePrefix(string(text))
	if err != nil {
		return fmt.Errorf(`%q is not an address or a range such as "10.0.0.0/8"`, text)
	}
	return nil
}

// Prefixes returns the networks as ranges.
func Prefixes(networks []Network) (prefixes []netip.Prefix) {
	for _, network := range networks {
		prefixes = append(prefixes, network.prefix)
	}
	return prefixes
}
