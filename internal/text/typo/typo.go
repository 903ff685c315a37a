// Package typo names the mistake that broke a file or a request, and its place. Word processors, chats and web pages
// put in characters that look right or do not show at all. Nothing here quotes the text, which may be secret.
package typo

import (
	"bytes"
	"fmt"
	"unicode/utf8"
)

// Error is a mistake at one place. Line and Column count from 1, and in characters, as an editor does.
type Error struct {
	Line, Column int
	// Offset counts bytes, from 0.
	Offset int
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
		Offset: offset,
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
	name, fix := describe(text[offset:])
	if name == "" {
		return nil
	}
	return newError(text, offset, name+"; "+fix)
}

// Find blames the first character of text[from:to] that is invisible or passes for another. It returns nil if
// there is none.
func Find(text []byte, from, to int) *Error {
	found := bytes.IndexFunc(text[from:to], func(r rune) bool {
		name, _ := impostor(r)
		return name != ""
	})
	if found < 0 {
		return nil
	}
	return At(text, from+found)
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
	_, size := utf8.DecodeRune(text[start+curly:])
	after := text[start+curly+size : offset]
	next, _ := utf8.DecodeRune(after)
	isApostrophe := isAlphanumeric(next)
	inEarlierString := bytes.Count(after, []byte(`"`)) > 1
	if isApostrophe || inEarlierString {
		return nil
	}
	return At(text, start+curly)
}
