package config_test

import (
	"strings"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/config"
)

func TestACharacterThatPassesForAnotherIsNamed(t *testing.T) {
	for text, want := range map[string]string{
		"data_dir\u00a0= 'd'":                   "f:1: column 9: a no-break space (U+00A0)",
		"# “x”\ndata_dir = “d”":                 "f:2: column 12: a curly quote “",
		"data_dir = \"é”\n":                     "f:1: column 14: a curly quote ”",
		"data_dir = 'd’\n":                      "f:1: column 14: a curly quote ’",
		"[registry]\nrate\u200b_limit = 1":      "f:2: column 5: a zero-width character",
		"data_dir = été":                        "f:1: column 12: text without quotes",
		"# caf\xe9":                             "f:1: column 6: a byte that is not UTF-8",
		"data_dir = \"“d”\" x":                  "f:1: expected",
		"[registry]\nrate_limit = \"1\u00a00\"": "f:2: registry.rate_limit must be a whole number",
	} {
		if _, err := config.Parse([]byte(text), "f"); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
}
