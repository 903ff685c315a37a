// Package pii spots personal data. A signed claim cannot be corrected, so the
// signer refuses the three kinds that have a shape of their own, and doubts
// what is encoded or stands under a telling name.
package pii

import (
	"bytes"
	"regexp"
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
	"golang.org/x/net/idna"
	"golang.org/x/net/publicsuffix"

	"github.com/mir-keyd/mir-keyd/internal/text/jsonstream"
)

var (
	email     = regexp.MustCompile(`[\pL\pN_+'"-](?:@|%40)((?:[\pL\pN-]+\.)+[\pL\pN-]+)`)
	gitRemote = regexp.MustCompile(`(?:^|[\s/])git@[\w.-]+[:/]`)
	// Image scales and versions follow an @ too, and .zip or .ai are also domains.
	scaleOrVersion = regexp.MustCompile(`^(?:\d+(?:\.\d+)?x\.[a-z0-9]+$|v?\d+\.\d+[.-])`)
	privateNames   = []string{"example", "test", "invalid", "local", "localhost", "internal", "corp", "lan"}

	// Inside a longer run of dashes it is part of an order number.
	ssn = regexp.MustCompile(`(?:^|[^\pL\pN-])(\d{3})(?:-(\d\d)-| (\d\d) )(\d{4})(?:$|[^\pL\pN-])`)

	onlyANumber = regexp.MustCompile(`^[+(-]?\d[\d ().-]*$`)
)

// Kind names the personal data in text, or returns "".
func Kind(text string) string {
	switch {
	case hasEmail(text):
		return "an e-mail address"
	case hasPhone(text):
		return "a phone number"
	case hasSSN(text):
		return "a social security number"
	}
	return ""
}

func hasEmail(text string) bool {
	if !strings.Contains(text, "@") && !strings.Contains(text, "%40") {
		return false
	}
	matches := email.FindAllStringSubmatch(gitRemote.ReplaceAllString(text, ""), -1)
	return slices.ContainsFunc(matches, func(match []string) bool {
		host := strings.ToLower(match[1])
		top, _ := idna.ToASCII(strings.TrimRight(host[strings.LastIndexByte(host, '.')+1:], "-"))
		_, delegated := publicsuffix.PublicSuffix("co." + top)
		_, alone := publicsuffix.PublicSuffix(top)
		return (delegated || alone || slices.Contains(privateNames, top)) && !scaleOrVersion.MatchString(host)
	})
}

func hasSSN(text string) bool {
	if digits(text) < 9 {
		return false
	}
	return slices.ContainsFunc(ssn.FindAllStringSubmatch(text, -1), func(match []string) bool {
		area := match[1]
		group := match[2] + match[3]
		serial := match[4]
		return area != "000" && area != "666" && group != "00" && serial != "0000" // these are never issued
	})
}

func digits[T string | []byte](text T) (n int) {
	for i := range len(text) {
		if '0' <= text[i] && text[i] <= '9' {
			n++
		}
	}
	return n
}

// Guessable names what makes a user ID easy to find from its plain hash, or returns "".
func Guessable(userID string) string {
	userID = strings.TrimSpace(userID)
	switch {
	case Kind(userID) != "":
		return Kind(userID)
	case onlyANumber.MatchString(userID) && digits(userID) < 32: // a UUID may be all digits
		return "a plain number"
	}
	return ""
}

// Find returns the first member of a JSON object with personal data in its name or
// value. Members whose path, less array indexes, is in or under exempt are passed over.
func Find(object []byte, exempt []string) (path, kind string) {
	if !bytes.ContainsAny(object, `@%+- \`) {
		return "", ""
	}
	borrowed := jsonstream.Borrow(object)
	defer borrowed.Release()
	decoder := &borrowed.Decoder
	for {
		token, err := decoder.ReadToken()
		if err != nil {
			return "", ""
		}
		if token.Kind() != '"' {
			continue
		}
		if kind := Kind(token.String()); kind != "" {
			if !IsExempt(decoder, exempt) {
				return MemberPath(decoder), kind
			}
		}
	}
}

// MemberPath names the member of metadata that was read last, without array indexes.
// It stops before a name that is itself personal.
func MemberPath(decoder *jsontext.Decoder) string {
	return pathUntil(decoder, func(name string) bool { return Kind(name) != "" || Encoded([]byte(name)) != "" })
}

func pathUntil(decoder *jsontext.Decoder, isPersonal func(name string) bool) string {
	path := "metadata"
	depth := 0
	for step := range decoder.StackPointer().Tokens() {
		depth++
		if isPersonal(step) {
			break
		}
		if container, _ := decoder.StackIndex(depth); container == '{' {
			path += "." + step
		}
	}
	return path
}

// IsExempt reports whether the member that was read last is in or under exempt.
func IsExempt(decoder *jsontext.Decoder, exempt []string) bool {
	path := pathUntil(decoder, func(name string) bool { return Kind(name) != "" })
	return slices.ContainsFunc(exempt, func(member string) bool {
		return member == "*" || strings.HasPrefix(path+".", "metadata."+member+".")
	})
}
