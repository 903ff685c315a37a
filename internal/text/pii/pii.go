// Package pii spots personal data. A signed claim cannot be corrected, so the
// signer refuses the three kinds that have a shape of their own.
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

	// After a letter or digit, a plus starts a zone offset or a build number.
	phone  = regexp.MustCompile(`(?:^|[^\pL\pN+/])\+ ?(\(?[1-9][\d\p{Zs}().\-/]{6,}\d)(?:$|[^\pL\pN=+]|x|ext)`)
	amount = regexp.MustCompile(`^\d+\.\d{1,2}$`)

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

func hasPhone(text string) bool {
	if !strings.Contains(text, "+") {
		return false
	}
	return slices.ContainsFunc(phone.FindAllStringSubmatch(text, -1), func(match []string) bool {
		const fewest, most = 8, 15 // E.164
		number := match[1]
		grouped := strings.Trim(number, "0123456789") != ""
		return digits(number) >= fewest && (digits(number) <= most || grouped) && !amount.MatchString(number)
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

func digits(text string) (n int) {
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
	decoder := jsontext.NewDecoder(bytes.NewBuffer(object), jsonstream.Lenient...)
	for {
		token, err := decoder.ReadToken()
		if err != nil {
			return "", ""
		}
		if token.Kind() != '"' {
			continue
		}
		if kind := Kind(token.String()); kind != "" {
			if path := memberPath(decoder); !isExempt(path, exempt) {
				return path, kind
			}
		}
	}
}

// memberPath stops before a name that is itself personal.
func memberPath(decoder *jsontext.Decoder) string {
	path := "metadata"
	depth := 0
	for step := range decoder.StackPointer().Tokens() {
		depth++
		if Kind(step) != "" {
			break
		}
		if container, _ := decoder.StackIndex(depth); container == '{' {
			path += "." + step
		}
	}
	return path
}

func isExempt(path string, exempt []string) bool {
	return slices.ContainsFunc(exempt, func(member string) bool {
		return member == "*" || strings.HasPrefix(path+".", "metadata."+member+".")
	})
}
