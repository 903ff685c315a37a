package node_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/node"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestWhatWasPastedWithASecretIsNamed(t *testing.T) {
	const secret = "aHVudGVyMg=="
	const dns = "[[domain]]\nname = 'shop.example'\n[domain.dns]\nendpoint = 'http://127.0.0.1:1'\n"
	const registry = "url = 'http://127.0.0.1:1'\ndomains = ['a.example']\ntoken_file = 'secret'"
	t.Setenv("AWS_EC2_METADATA_DISABLED", "true")
	t.Setenv("AWS_ACCESS_KEY_ID", "MOCK")
	for pasted, hint := range map[string]string{
		`"%s"`: "quotes", `'%s'`: "quotes", `“%s”`: "quotes",
		"Bearer %s": "Bearer", "Authorization: Bearer %s": "Bearer", "x-api-key: %s": "header",
		"TOKEN=%s": "NAME=value", `export API_TOKEN="%s"`: "NAME=value", "tsig_secret = %s": "NAME=value",
		"\u200b%s": "invisible",
	} {
		dir := t.TempDir()
		WriteFile(t, dir, "secret", fmt.Sprintf(pasted+"\n", secret))
		t.Setenv("AWS_SECRET_ACCESS_KEY", fmt.Sprintf(pasted, secret))
		for _, settings := range []string{
			dns + "provider = 'cloudflare'\ntoken_file = 'secret'",
			dns + "provider = 'rfc2136'\nserver = '127.0.0.1:1'\ntsig_name = 'k'\ntsig_secret_file = 'secret'",
			dns + "provider = 'route53'",
			"[[forward]]\n" + registry,
			"[[mirror]]\n" + registry,
		} {
			c := Must(config.Load(WriteFile(t, dir, "a.toml", settings)))(t)
			err := node.Check(t.Context(), c)
			said := fmt.Sprint(err, c.Warnings)
			Contains(t, said, hint)
			Equal(t, "is an error", err != nil, strings.HasPrefix(settings, dns))
			Equal(t, "shows the secret", strings.Contains(said, secret[:8]), false)
		}
	}
}

func TestADoubtfulDNSSecretDoesNotStopTheDaemon(t *testing.T) {
	token := WriteFile(t, t.TempDir(), "token", `"abc"`)
	settings := "[[domain]]\nname = 'shop.example'\n[domain.dns]\nprovider = 'cloudflare'\ntoken_file = '" + token + "'"
	c := Must(config.Parse([]byte(settings), "a.toml"))(t)
	Fails(t, node.Check(t.Context(), c), "quot")
	Must(node.NewChecked(t.Context(), c))(t)
}
