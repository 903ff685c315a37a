package typo

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"strings"
	"unicode"

	"github.com/go-json-experiment/json/jsontext"
)

const jsonSpace = " \t\r\n"

// InJSON returns the first reason why text is not one JSON value, or nil if it is.
func InJSON(text []byte) *Error {
	decoder := jsontext.NewDecoder(bytes.NewBuffer(text))
	_, err := decoder.ReadValue()
	if err == nil {
		rest := bytes.TrimLeft(text[decoder.InputOffset():], jsonSpace)
		if len(rest) == 0 {
			return nil
		}
		return explain(text, len(text)-len(rest), "more text follows the end of the JSON; remove it")
	}

	syntax, ok := errors.AsType[*jsontext.SyntacticError](err)
	if !ok || errors.Is(err, io.ErrUnexpectedEOF) {
		end := len(bytes.TrimRight(text, jsonSpace))
		return cmp.Or(closingQuote(text, end),
			newError(text, end, "the JSON is cut short; a closing quote or bracket is missing"))
	}
	offset := min(int(syntax.ByteOffset), len(text))
	switch message := syntax.Err.Error(); {
	case errors.Is(err, jsontext.ErrDuplicateName):
		return newError(text, offset, "a member appears twice; keep one")
	case strings.Contains(message, "max depth"):
		return newError(text, offset, "the JSON is nested too deeply")
	case strings.Contains(message, "escape"), strings.Contains(message, "surrogate"):
		return newError(text, offset, `a backslash that starts no valid escape; write \\ for a backslash`)
	case strings.Contains(message, "in string"):
		return cmp.Or(At(text, offset), closingQuote(text, offset),
			newError(text, offset, `a line break or tab inside a string; close the string, or write \n or \t`))
	case strings.Contains(message, "in number"), offset > 0 && text[offset-1] == '0' && isDigit(text[offset:]):
		return explain(text, offset, "a malformed number; write it like 1234.5, or put it in double quotes")
	}
	return explain(text, offset, "invalid JSON; check the quotes, commas, colons and brackets here")
}

// explain recognises what people bring along from other languages, and otherwise gives fallback as the cause.
func explain(text []byte, offset int, fallback string) *Error {
	if fault := cmp.Or(At(text, offset), closingQuote(text, offset)); fault != nil {
		return fault
	}

	// The decoder points at either end of a trailing comma, and into a word that began like true, false or null.
	before := bytes.TrimRight(text[:offset], jsonSpace)
	if bytes.HasSuffix(before, []byte(",")) && startsWith(text[offset:], "}", "]") {
		offset = len(before) - 1
	}
	offset = len(bytes.TrimRightFunc(text[:offset], func(r rune) bool { return r >= 'a' && r <= 'z' }))
	rest := text[offset:]
	cause := fallback
	switch {
	case len(rest) == 0:
	case rest[0] == ',' && endsList(rest[1:]):
		cause = "a trailing comma, which JSON does not allow; remove it"
	case startsWith(rest, "//", "/*", "#"):
		cause = "a comment, which JSON does not allow; remove it"
	case startsWith(rest, "```"):
		cause = "a Markdown code fence; remove the line"
	case startsWith(rest, "'", "`"):
		cause = "a single quote (" + string(rest[0]) + `); JSON takes only double quotes (")`
	case startsWith(rest, "NaN", "nan", "Infinity", "-Infinity"):
		cause = "NaN or Infinity, which JSON has no number for; leave the member out, or write it as text"
	case startsWith(rest, "None", "True", "False", "undefined"):
		cause = "None, True, False or undefined; JSON has null, true and false"
	case rest[0] < unicode.MaxASCII && unicode.IsLetter(rune(rest[0])):
		cause = "text without quotes; put names and strings in double quotes"
	case startsWith(rest, `"`, "{") && len(before) > 0 && strings.IndexByte("{[,:", before[len(before)-1]) < 0:
		cause = "a comma or colon is missing before this"
	}
	return newError(text, offset, cause)
}

func isDigit(text []byte) bool { return len(text) > 0 && text[0] >= '0' && text[0] <= '9' }

func endsList(text []byte) bool {
	text = bytes.TrimLeft(text, jsonSpace)
	return len(text) == 0 || startsWith(text, "}", "]")
}

func startsWith(text []byte, prefixes ...string) bool {
	for _, prefix := range prefixes {
		if bytes.HasPrefix(text, []byte(prefix)) {
			return true
		}
	}
	return false
}
