package config_test

import (
	"strings"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/config"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestHonouredDomainsAreTidiedAndChecked(t *testing.T) {
	load := func(list string) (*config.Config, error) {
		settings := "[registry]\naccept = ['shop.test']\nhonour_erasures = " + list
		return config.Load(WriteFile(t, t.TempDir(), "a.toml", settings))
	}
	c := Must(load("['Shop.Test.', '*', 'other.test']"))(t)
	Equal(t, "domains", strings.Join(c.Registry.HonourErasures, " "), "shop.test * other.test")
	warnings := strings.Join(c.Warnings, "\n")
	Contains(t, warnings, "lists other.test, whose requests are refused")
	Equal(t, "warnings of it", strings.Count(warnings, "honour_erasures"), 1)

	_, err := load("['*.shop.test']")
	Fails(t, err, "registry.honour_erasures", "wildcard")
}
