package pii

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"html"
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

// maxLayers bounds encodings inside each other, such as JSON in base64 in a link.
const maxLayers = 3

var (
	// Percent-encoding, the escapes of JSON and of C, and quoted-printable's @ and +.
	escape = regexp.MustCompile(`%[[:xdigit:]]{2}|(?:\\+|%)u[[:xdigit:]]{4}|\\+x[[:xdigit:]]{2}|=40|=2B|\\+["/]`)
	// A name and its value, in a query string or in JSON.
	pair = regexp.MustCompile(`([\w-]+)=([^&;#"]+)|"([\w -]+)"\s*:\s*(?:"([^"]*)"|(\d+))`)
)

// Encoded names the personal data that text holds under an encoding, or returns "".
// Text without a sign of one costs no allocation.
func Encoded(text []byte) string { return encoded(text, maxLayers) }

func encoded(text []byte, layers int) string {
	if layers == 0 {
		return ""
	}
	if kind := inPairs(text); kind != "" {
		return kind
	}
	if mayHaveEscapes(text) {
		escaped := string(text)
		for _, form := range []string{escaped, strings.ReplaceAll(escaped, "+", " ")} { // forms send a space as +
			if plain := unescape(form); plain != form {
				if kind := inDecoded(plain, layers); kind != "" {
					return kind
				}
			}
		}
	}
	if kind := inRuns(text, "-_", base64.RawURLEncoding, layers); kind != "" || !bytes.ContainsAny(text, "+/-_") {
		return kind
	}
	return inRuns(text, "+/", base64.RawStdEncoding, layers)
}

func inDecoded(plain string, layers int) string {
	if kind := Kind(plain); kind != "" {
		return kind
	}
	return encoded([]byte(plain), layers-1)
}

func inPairs(text []byte) string {
	if bytes.IndexByte(text, '=') < 0 && !bytes.Contains(text, []byte(`":`)) {
		return ""
	}
	for _, match := range pair.FindAllStringSubmatch(string(text), -1) {
		name := match[1] + match[3]
		value := strings.ReplaceAll(match[2], "+", " ") + match[4] + match[5]
		if kind := LabelOf([]byte(name), Unlabelled).Kind([]byte(value)); kind != "" {
			return kind
		}
	}
	return ""
}

func mayHaveEscapes(text []byte) bool {
	const wideForms = "\xef" // the first byte of a full-width @, + or digit
	return bytes.ContainsAny(text, `%\&=`) || bytes.Contains(text, []byte(wideForms))
}

// unescape undoes one layer, and leaves what is malformed as it is.
func unescape(text string) string {
	text = escape.ReplaceAllStringFunc(text, func(sequence string) string {
		number := strings.TrimLeft(sequence, `%\=ux`)
		code, err := strconv.ParseUint(number, 16, 16)
		switch {
		case err != nil: // an escaped quote or slash
			return number
		case len(number) == 2:
			return string([]byte{byte(code)})
		}
		return string(rune(code))
	})
	return norm.NFKC.String(html.UnescapeString(text))
}

// inRuns decodes each run of letters, digits and the alphabet's two signs, as hex or else as base64.
func inRuns(text []byte, signs string, alphabet *base64.Encoding, layers int) string {
	const shortest = 8 // a@b.io
	var scratch [192]byte
	start := 0
	for end := 0; end <= len(text); end++ {
		if end < len(text) && (isAlphanumeric(text[end]) || text[end] == signs[0] || text[end] == signs[1]) {
			continue
		}
		run := text[start:end]
		start = end + 1
		if len(run) < shortest {
			continue
		}
		var plain []byte
		if isHex(run) {
			plain, _ = hex.AppendDecode(scratch[:0], run) // isHex has checked it
		} else {
			plain, _ = alphabet.AppendDecode(scratch[:0], run) // a stray last character spoils only itself
		}
		if isText(plain) {
			if kind := inDecoded(string(plain), layers); kind != "" {
				return kind
			}
		}
	}
	return ""
}

func isHex(run []byte) bool {
	isOther := func(r rune) bool { return !isDigit(byte(r)) && (r|0x20 < 'a' || r|0x20 > 'f') }
	return len(run)%2 == 0 && !bytes.ContainsFunc(run, isOther)
}

func isText(plain []byte) bool {
	isBinary := func(r rune) bool { return r == utf8.RuneError || unicode.IsControl(r) && !unicode.IsSpace(r) }
	return !bytes.ContainsFunc(plain, isBinary)
}

func isDigit(c byte) bool        { return '0' <= c && c <= '9' }
func isUpper(c byte) bool        { return 'A' <= c && c <= 'Z' }
func isLetter(c byte) bool       { return isUpper(c &^ 0x20) }
func isAlphanumeric(c byte) bool { return isDigit(c) || isLetter(c) }
