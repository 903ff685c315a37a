package cli

import (
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/config"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestNewSettingsAreStrict(t *testing.T) {
	choices := setup{Domains: []string{"a.example", "b.example"}, DataDir: "data"}
	for _, text := range [][]byte{choices.render(), []byte(devConfig)} {
		for _, domain := range Must(config.Parse(text, "mir-keyd.toml"))(t).Domains {
			Equal(t, domain.Name+" is strict", domain.Strict, true)
		}
	}
}
