package typo

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Invisible reports whether r shows as nothing, not even as a space.
func Invisible(r rune) bool {
	return r > unicode.MaxASCII &&
		unicode.In(r, unicode.Cf, unicode.Variation_Selector, unicode.Other_Default_Ignorable_Code_Point)
}

// Unreadable names the first character of text if its author cannot see what it is, and otherwise returns "".
func Unreadable(text []byte) string {
	r, _ := utf8.DecodeRune(text)
	switch {
	case len(text) == 0, unicode.IsPrint(r) && !Invisible(r) && r != utf8.RuneError:
		return ""
	case r == '\t':
		return withCode("a tab", r)
	case r == '\n', r == '\r':
		return withCode("a line break", r)
	}
	name, _ := describe(text)
	return name
}

// describe names the first character of text, unless it is visible ASCII or plain white space.
// It gives away no letter or digit, which would be part of a value.
func describe(text []byte) (name, fix string) {
	const (
		encode            = "save or send the text as UTF-8"
		firstLatin1Letter = 0xC0
	)
	r, size := utf8.DecodeRune(text)
	name, fix = impostor(r)
	switch {
	case name != "", r <= unicode.MaxASCII:
		return name, fix
	case size == 1 && text[0] < firstLatin1Letter:
		return fmt.Sprintf("a byte that is not UTF-8 (0x%02X)", text[0]), encode
	case size == 1:
		return "a byte that is not UTF-8", encode
	case r == utf8.RuneError:
		return withCode("a damaged character", r), encode
	case isAlphanumeric(r):
		return "text without quotes", "what is not ASCII may stand only inside straight quotes"
	}
	return withCode("a stray character", r), "delete it, or put it inside straight quotes"
}

// impostor returns "" for a character that is what it seems.
func impostor(r rune) (name, fix string) {
	const fullWidthShift = '！' - '!'
	isFullWidth := r >= '！' && r <= '～'
	switch {
	case r == '\t', r == '\n', r == '\r', r >= ' ' && r <= '~':
		return "", ""
	case r == '\u00A0', r == '\u202F', r == '\u2007':
		name, fix = "a no-break space", "type an ordinary space in its place"
	case r == '\uFEFF':
		name, fix = "a byte-order mark", "delete it"
	case r >= '\u200B' && r <= '\u200D', r == '\u2060':
		name, fix = "a zero-width character", "delete it"
	case unicode.IsControl(r):
		name, fix = "a control character", "delete it"
	case unicode.IsSpace(r):
		name, fix = "a typographic space", "type an ordinary space in its place"
	case Invisible(r), !unicode.IsPrint(r):
		name, fix = "an invisible character", "delete it"
	case isFullWidth && isAlphanumeric(r):
		return "a full-width letter or digit", "type the ASCII one in its place"
	case isFullWidth:
		name, fix = "a full-width "+string(r), "type "+string(r-fullWidthShift)+" in its place"
	case isCurlyQuote(r):
		name, fix = "a curly quote "+string(r), "type a straight quote in its place"
	case unicode.Is(unicode.Quotation_Mark, r):
		name, fix = "a typographic quote "+string(r), "type a straight quote in its place"
	case unicode.Is(unicode.Dash, r):
		name, fix = "a typographic dash "+string(r), "type - in its place"
	default:
		return "", ""
	}
	return withCode(name, r), fix
}

func withCode(name string, r rune) string { return fmt.Sprintf("%s (%U)", name, r) }

func isAlphanumeric(r rune) bool { return unicode.In(r, unicode.Letter, unicode.Number) }

func isCurlyQuote(r rune) bool {
	return strings.ContainsRune("“”„‟‘’‚‛«»‹›″′", r)
}
