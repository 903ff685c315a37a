package config_test

import (
	"strings"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/config"
)

func TestAnUnknownKeyIsGuessedOnlyWithReason(t *testing.T) {
	for text, want := range map[string]string{
		"[[domain]]\nlifetime = '1d'": `did you mean "domain.key_lifetime"?`,
		"[[domain]]\nttl_seconds = 1": `did you mean "domain.ttl"?`,
		"[[domain]]\nkeyLifetime = 1": `did you mean "domain.key_lifetime"?`,
		"[[domain]]\ndata_dir = 'd'":  "goes above the first section",
		"[[domain]]\nthrottle = 1":    "remove it, or use one of: allow_pii, ",
		"colour = 1":                  "remove it, or use one of: ",
		"regsitry.rate_limt = 1":      `did you mean "registry.rate_limit"?`,
		"regsitry.colour = 1":         `there is no section "regsitry"; did you mean "registry"?`,
		"[kitchen.sink]":              `there is no section "kitchen"; remove it`,
	} {
		if _, err := config.Parse([]byte(text), "f"); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
}
