package signer

import (
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/token"
)

const keyHeader = "Idempotency-Key"

// A string of RFC 8941, in which only a quote and a backslash are escaped.
const quotedPattern = `"(?:[^"\\]|\\["\\])*"`

var (
	quotedKey  = regexp.MustCompile(`^` + quotedPattern + `$`)
	quotedKeys = regexp.MustCompile(`^` + quotedPattern + `(?:\s*,\s*` + quotedPattern + `)+$`)
	unescaper  = strings.NewReplacer(`\"`, `"`, `\\`, `\`)

	errTwoKeys = httpapi.Invalid("idempotencyKey", "the headers hold two different idempotency keys; send one")
)

// keyHeaderLines returns what a request sent under any spelling of the header.
func keyHeaderLines(header http.Header) []string {
	lines := slices.Concat(header[keyHeader], header["X-"+keyHeader],
		header["Idempotencykey"], header["Idempotency_key"]) // as net/http spells them
	return slices.DeleteFunc(lines, func(line string) bool { return line == "" })
}

// requestKey returns the one idempotency key that the headers and the body give, or "".
func (s *Signer) requestKey(r *http.Request, caller *token.Token, inBody string) (string, error) {
	key, err := headerKey(keyHeaderLines(r.Header))
	written := r.Header.Get(keyHeader)
	switch {
	case err != nil:
		return "", err
	case key == "" || inBody == key:
		return inBody, nil
	case inBody != "" && inBody == written: // the body shows that the quotes or commas belong to the key
		return inBody, nil
	case inBody != "":
		return "", httpapi.Invalid("idempotencyKey",
			"idempotencyKey differs from the Idempotency-Key header; send one of them")
	case written == key || written == "" || len(written) > maxIdempotencyKey:
		return key, nil
	}

	// Earlier releases stored the header as it was written, and a retry must find that claim.
	earlier, err := s.idempotency(caller, written, claim.Event{})
	if err != nil {
		return "", err
	}
	uses, err := s.Ledger.FirstUses(r.Context(), [][]byte{earlier.Key[:]})
	if len(uses) > 0 {
		return written, err
	}
	return key, err
}

// headerKey returns the key that all lines agree on.
func headerKey(lines []string) (key string, err error) {
	for _, line := range lines {
		next, repeated := repeatedKey(line)
		isList := !repeated && strings.Contains(line, ",") && quotedKeys.MatchString(line)
		if isList || key != "" && next != key {
			return "", errTwoKeys
		}
		key = next
	}
	return key, nil
}

// repeatedKey undoes the joining of equal header lines by commas. Any other comma belongs
// to the key: "a,b" cannot be told from two keys.
func repeatedKey(line string) (key string, repeated bool) {
	if !strings.Contains(line, ",") {
		return unquoteKey(line), false
	}
	parts := strings.Split(line, ",")
	for size := 1; size <= len(parts)/2; size++ {
		if len(parts)%size != 0 {
			continue
		}
		var keys []string
		for group := range slices.Chunk(parts, size) {
			keys = append(keys, unquoteKey(strings.TrimSpace(strings.Join(group, ","))))
		}
		if len(slices.Compact(keys)) == 1 && keys[0] != "" {
			return keys[0], true
		}
	}
	return unquoteKey(line), false
}

func unquoteKey(text string) string {
	if len(text) <= len(`""`) || text[0] != '"' || !quotedKey.MatchString(text) {
		return text
	}
	return unescaper.Replace(text[1 : len(text)-1])
}
