package config_test

import (
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/config"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestEveryNameIsKeptInOneForm(t *testing.T) {
	c := Must(config.Parse([]byte(`
local.listen = "LocalHost:8471"
public.acme.directory = "https://CA.Bücher.example./dir"
discovery = {resolvers = ["NS.Bücher.example."], proxy = "http://u:P@Bücher.example:3128"}
[[domain]]
name = "Bücher。example。"
check_url = "https://Bücher.example./Keys.json"
[domain.dns]
provider = "rfc2136"
zone = "_mir-key.BÜCHER.example."
server = "NS.Bücher.example.:5353"
tsig_name = "Key.Bücher.example."
check_servers = ["NS.Bücher.example"]
`), "a.toml"))(t)
	const ascii = "xn--bcher-kva.example"
	d := c.Domain(ascii)
	Equal(t, "listen", c.Local.Listen, "localhost:8471")
	Equal(t, "directory", c.Public.ACME.Directory, "https://ca."+ascii+"/dir")
	Equal(t, "resolver", c.Discovery.Resolvers[0], "ns."+ascii+":53")
	Equal(t, "proxy", c.Discovery.Proxy, "http://u:P@"+ascii+":3128")
	Equal(t, "check_url", d.CheckURL, "https://"+ascii+"/Keys.json")
	Equal(t, "zone", d.DNS.Zone, "_mir-key."+ascii)
	Equal(t, "server", d.DNS.Server, "ns."+ascii+":5353")
	Equal(t, "tsig_name", d.DNS.TSIGName, "key."+ascii)
	Equal(t, "check server", d.DNS.CheckServers[0], "ns."+ascii+":53")
}

func TestARegistrysURLStaysTheKeyOfItsCursor(t *testing.T) {
	for written, key := range map[string]string{
		"https://A.example/v1/":      "https://a.example/v1",
		"https://a.example.:443":     "https://a.example.:443",
		"https://Bücher.example/Mir": "https://b%C3%BCcher.example/Mir",
	} {
		url := "url = '" + written + "'\n"
		c := Must(config.Parse([]byte("[[forward]]\n"+url+"[[mirror]]\ndomains = ['a.example']\n"+url), "a.toml"))(t)
		Equal(t, "forward", c.Forwards[0].URL, key)
		Equal(t, "mirror", c.Mirrors[0].URL, key)
	}
}

func TestATokenHeaderIsOnlyAName(t *testing.T) {
	for settings, want := range map[string]string{
		"token_header = 'x-api-key'":                       "needs a token",
		"token_header = 'x-api-key: abc'\ntoken_env = 'T'": "only the name",
		"token_header = 'Host'\ntoken_env = 'T'":           "only the name",
	} {
		_, err := config.Parse([]byte("[[forward]]\nurl = 'https://a.example'\n"+settings), "a.toml")
		Fails(t, err, want)
	}
}
