package config_test

import (
	"strings"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/config"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestLifetimesThatFillAChannelWithinYearsAreWarnedOf(t *testing.T) {
	const site, dns = "webroot = 'www'\n", "[domain.dns]\nprovider = 'manual'\n"
	for settings, want := range map[string]string{
		dns:                                  "",
		site + dns:                           "",
		"key_lifetime = '7d'\n" + site + dns: "",
		"key_lifetime = '7d'\n" + dns:        "rotation stops after about 658d",
		"key_lifetime = '30d'\n" + dns:       "keys prune",
		"key_lifetime = '1d'\noverlap = '1d'\n" + site:         "at most 2000 keys",
		"key_lifetime = '3d'\noverlap = '1d'\n" + site + dns:   "the oldest leave it early",
		"key_lifetime = '3d'\noverlap = '300d'\n" + site + dns: "rotations will wait",
	} {
		c := Must(config.Parse([]byte("[[domain]]\nname = 'shop.example'\n"+settings), "a.toml"))(t)
		Equal(t, "warns of "+settings, len(c.Warnings) > 0, want != "")
		Contains(t, strings.Join(c.Warnings, "\n"), want)
	}
}
