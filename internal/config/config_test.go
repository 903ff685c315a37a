package config_test

import (
	"errors"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/mir-keyd/mir-keyd/internal/config"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

const minimal = "[public]\n[[domain]]\nname = \"Shop.Example\"\n"

func TestDefaultsAndAFileSavedByWindows(t *testing.T) {
	dir := t.TempDir()
	text := strings.ReplaceAll("data_dir = 'state'\n"+minimal+"Subject = 'HMAC'\n", "\n", "\r\n")
	saved := Must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text))(t)
	c := Must(config.Load(WriteFile(t, dir, "a.toml", saved)))(t)
	d := c.Domain("shop.example")
	Equal(t, "master key", c.MasterKeyFile, filepath.Join(dir, "state", "master.key"))
	Equal(t, "defaults", strings.Join([]string{
		d.KeyLifetime.String(), d.Overlap.String(), d.DNSRetention.String(), d.TTL.String(), d.Subject, d.WellKnown, c.Public.TLS, c.Public.Listen,
	}, " "), "90d 7d 400d 1h hmac serve auto :443")
}

func TestMistakesAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		minimal + "key_lifetme = '1d'":                        `a.toml:4: unknown key "domain.key_lifetme"; did you mean "domain.key_lifetime"?`,
		minimal + "data_dir = 'x'":                            `did you mean "data_dir"?`,
		"[regsitry]":                                          `did you mean "registry"?`,
		"[domain]\nname = 'a.example'":                        "domain",
		"[registry]\naccept = '*'":                            "a.toml:2: registry.accept must be a list",
		minimal + "ttl = 3600":                                `shop.example: ttl: "3600" is not a duration`,
		minimal + "ttl = '1 hour'":                            "not a duration",
		minimal + "ttl = '0s'":                                "at least 1s",
		minimal + "key_lifetime = '30m'":                      "shorter than ttl",
		minimal + "dns_retention = '1d'":                      "shorter than overlap",
		minimal + "schedule = '0 0 30 2 *'":                   "never fires",
		minimal + "schedule = 'CRON_TZ=UTC'":                  "only a time zone",
		minimal + "schedule = 'daily'":                        "does not parse",
		minimal + "well_known = 'off'":                        "publishes its keys nowhere",
		minimal + "well_known = 'file'":                       "webroot",
		minimal + minimal[9:]:                                 "listed twice",
		minimal + "[domain.dns]\nprovider = 'builtin'":        "[dns_server]",
		minimal + "[domain.dns]\nprovider = 'rfc2136'":        "dns.server",
		minimal + "[domain.dns]\nprovider = 'gandi'":          "choose from",
		"[local]\nlisten = ':8471'":                           "allow_remote",
		"[local]\nlisten = '8471'":                            "host:port",
		"[public]\nhostname = 'a.example'\nlisten = ':8471'":  "both use port 8471",
		minimal + "check_url = 'https://u:hunter2@a.example'": "password",
		"[public]": "public.hostname",
		"[discovery]\nallow_networks = ['10.0.0.0/33']": "a.toml:2:",
		"[[forward]]\nurl = 'registry.example'":         "https://",
		"database = 'mysql://a:hunter2@b'":              "postgres://",
		"database = \"postgres://a:hunter2@b":           "a.toml:1:",
		"[dns_server]\nnameservers = ['ns.example']\n" + minimal + "[domain.dns]\nprovider = 'builtin'\n[public.acme]\nchallenge = 'dns-01'": "write access to _acme-challenge",
	} {
		_, err := config.Parse([]byte(text), "a.toml")
		if _, ok := errors.AsType[*config.Error](err); !ok || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q:\n got %v\nwant %s", text, err, want)
		}
	}
}

func TestSchedulesAsCrontabsWriteThem(t *testing.T) {
	saturday := time.Date(2026, 3, 7, 12, 0, 0, 0, time.FixedZone("", 5*3600))
	for schedule, want := range map[string]string{
		"0 3 * * 7": "03-08 03:00", "0 3 * * 5-7": "03-08 03:00", "0 3 * * MON": "03-09 03:00", "@daily": "03-08 00:00",
		"@every 1h": "03-07 08:00", "CRON_TZ=Asia/Tokyo 0 9 * * *": "03-08 00:00",
	} {
		c := Must(config.Parse([]byte(minimal+"schedule = '"+schedule+"'"), "a.toml"))(t)
		Equal(t, schedule, c.Domains[0].Ticks.Next(saturday).UTC().Format("01-02 15:04"), want)
	}
}

func TestASystemdCredentialStandsInForASecretFile(t *testing.T) {
	credential := WriteFile(t, t.TempDir(), "secrets_master.key", "")
	t.Setenv("CREDENTIALS_DIRECTORY", filepath.Dir(credential))
	Equal(t, "master key", Must(config.Parse([]byte("master_key_file = 'secrets/master.key'"), "a.toml"))(t).MasterKeyFile, credential)
}

func FuzzParse(f *testing.F) {
	f.Add(minimal + "schedule = '0 3 * * 1-7'\nttl = '1d2h'\ncheck_url = 'http://a/'\n[domain.dns]\nprovider = 'rfc2136'\nserver = '::1'\ntsig_name = 'k'")
	f.Add("[[mirror]]\nurl = 'https://a'\ndomains = ['a.b']\n[[type]]\nname = 'a.b'\n[discovery]\nallow_networks = ['::1']")
	f.Fuzz(func(t *testing.T, text string) {
		c, err := config.Parse([]byte(text), "a.toml")
		if _, ok := errors.AsType[*config.Error](err); err != nil && !ok {
			t.Fatalf("not a settings error: %v", err)
		}
		if err == nil {
			for _, d := range c.Domains {
				Equal(t, "found by name", c.Domain(d.Name), d)
			}
		}
	})
}
