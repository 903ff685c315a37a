// Package typo names the character that broke a file, and its place. Word processors, chats and web pages
// put in characters that look right or do not show at all. Nothing here quotes the text, which may be secret.
package typo

import (
	"bytes"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Error is a mistake at one place. Line and Column count from 1, and in characters, as an editor does.
type Error struct {
	Line, Column int
	// Cause says what is there, and what to do about it.
	Cause string
}

func (e *Error) Error() string {
	return fmt.Sprintf("line %d, column %d: %s", e.Line, e.Column, e.Cause)
}

func newError(text []byte, offset int, cause string) *Error {
	before := text[:offset]
	lineStart := bytes.LastIndexByte(before, '\n') + 1
	return &Error{
		Line:   bytes.Count(before, []byte("\n")) + 1,
		Column: utf8.RuneCount(before[lineStart:]) + 1,
		Cause:  cause,
	}
}

// At blames the character at an offset where the syntax allows only ASCII. It returns nil for visible ASCII.
func At(text []byte, offset int) *Error {
	if offset >= len(text) {
		return nil
	}
	for start := offset; start >= max(0, offset-utf8.UTFMax+1); start-- { // a parser may point into a character
		if _, size := utf8.DecodeRune(text[start:]); start+size > offset {
			offset = start
		}
	}
	r, size := utf8.DecodeRune(text[offset:])
	cause := describe(r)
	switch {
	case r == utf8.RuneError && size == 1:
		cause = "a byte that is not UTF-8; save the file as UTF-8"
	case cause == "" && r > unicode.MaxASCII:
		cause = fmt.Sprintf("the character %q (%U), which may stand only inside straight quotes", r, r)
	case cause == "":
		return nil
	}
	return newError(text, offset, cause)
}

// Find blames the first character of text[from:to] that is invisible or passes for another. It returns nil if
// there is none.
func Find(text []byte, from, to int) *Error {
	found := bytes.IndexFunc(text[from:to], func(r rune) bool { return describe(r) != "" })
	if found < 0 {
		return nil
	}
	return At(text, from+found)
}

// Invisible reports whether r shows as nothing, not even as a space.
func Invisible(r rune) bool {
	return r > unicode.MaxASCII &&
		unicode.In(r, unicode.Cf, unicode.Variation_Selector, unicode.Other_Default_Ignorable_Code_Point)
}

func isCurlyQuote(r rune) bool {
	return strings.ContainsRune("“”„‟‘’‚‛«»‹›″′", r)
}

// describe returns "" for a character that is what it seems.
func describe(r rune) string {
	const fullWidthShift = '！' - '!'
	var name, fix string
	switch {
	case r == '\t', r == '\n', r == '\r', r >= ' ' && r <= '~':
		return ""
	case r == '\u00A0', r == '\u202F', r == '\u2007':
		name, fix = "a no-break space", "type an ordinary space in its place"
	case r == '\uFEFF':
		name, fix = "a byte-order mark", "delete it"
	case r >= '\u200B' && r <= '\u200D', r == '\u2060':
		name, fix = "a zero-width character", "delete it"
	case Invisible(r):
		name, fix = "an invisible character", "delete it"
	case unicode.IsControl(r):
		name, fix = "a control character", "delete it"
	case unicode.IsSpace(r):
		name, fix = "a typographic space", "type an ordinary space in its place"
	case isCurlyQuote(r):
		name, fix = "a curly quote "+string(r), "type a straight quote in its place"
	case unicode.Is(unicode.Dash, r):
		name, fix = "a typographic dash "+string(r), "type - in its place"
	case r >= '！' && r <= '～':
		name, fix = "a full-width "+string(r), "type "+string(r-fullWidthShift)+" in its place"
	default:
		return ""
	}
	return fmt.Sprintf("%s (%U); %s", name, r, fix)
}

// InLine is [At] for a parser that reports a line and a column in bytes. A string that is closed by a curly quote
// fails only further on, so such a quote earlier in the line is blamed too.
func InLine(text []byte, line, column int) *Error {
	start := 0
	for range line - 1 {
		start += bytes.IndexByte(text[start:], '\n') + 1
	}
	offset := min(start+max(column-1, 0), len(text))
	if fault := At(text, offset); fault != nil {
		return fault
	}
	return closingQuote(text, offset)
}

// closingQuote blames the last curly quote of the string that is open at offset, if nothing else closes that string.
func closingQuote(text []byte, offset int) *Error {
	start := bytes.LastIndexByte(text[:offset], '\n') + 1
	line, _, _ := bytes.Cut(text[start:], []byte("\n"))
	straight := bytes.Count(line, []byte(`"`)) - bytes.Count(line, []byte(`\"`))
	if straight == 0 {
		straight = bytes.Count(line, []byte("'"))
	}
	curly := bytes.LastIndexFunc(text[start:offset], isCurlyQuote)
	if straight%2 == 0 || curly < 0 {
		return nil
	}
	return At(text, start+curly)
}
