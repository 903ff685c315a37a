package typed

import (
	"regexp"
	"strings"
	"unicode"
)

// pasted is what gets copied along with a token, each with its remedy. The first match counts.
var pasted = []struct {
	pattern *regexp.Regexp
	flaw    string
}{
	// Base64 has "=" only at its end.
	{regexp.MustCompile(`^(export\s+|set\s+|\$env:)?[\w.-]+\s*=\s*[^=\s]`),
		`is written as NAME=value; keep only the value, without quotes`},
	{regexp.MustCompile("^[\"'`“”„‘’]|[\"'`“”‘’][;,]?$"),
		`has quotes around it, which would be sent as part of it; remove the quotes`},
	{regexp.MustCompile(`(?i)^(authorization:\s*)?bearer\s`),
		`has "Bearer" in front; keep only what follows that word`},
	{regexp.MustCompile(`^[\w-]+:\s`),
		`starts with the name of a header or setting; keep only what follows the colon`},
}

// PastedError reports a [SecretFlaw].
type PastedError string

func (p PastedError) Error() string { return string(p) }

// SecretFlaw says what was pasted along with a token, and what to do. It returns "" for a token
// that looks whole, and never any part of the token.
func SecretFlaw(secret string) string {
	for _, mistake := range pasted {
		if mistake.pattern.MatchString(secret) {
			return mistake.flaw
		}
	}
	unseen := func(r rune) bool { return r == ' ' || !unicode.IsPrint(r) }
	if strings.ContainsFunc(secret, unseen) {
		return "holds a space, a second line or an invisible character; keep only the secret itself"
	}
	return ""
}
