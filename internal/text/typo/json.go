package typo

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
)

const jsonSpace = " \t\r\n"

// TooDeep is the cause for JSON that passes the decoder's limit. A caller may know of a lower one.
const TooDeep = "the JSON is nested too deeply"

// InJSON returns the first reason why text is not one JSON value, or nil if it is.
func InJSON(text []byte) *Error {
	decoder := jsontext.NewDecoder(bytes.NewBuffer(text))
	if _, err := decoder.ReadValue(); err != nil {
		return Explain(text, err)
	}
	return AfterJSON(text, int(decoder.InputOffset()))
}

// AfterJSON blames what follows the value that ends at end. It returns nil if that is only white space.
func AfterJSON(text []byte, end int) *Error {
	rest := bytes.TrimLeft(text[end:], jsonSpace)
	if len(rest) == 0 {
		return nil
	}
	offset := len(text) - len(rest)
	if name := Unreadable(rest); name != "" {
		return newError(text, offset, name+" follows the JSON; delete it")
	}
	return cmp.Or(At(text, offset), foreignMark(text, offset),
		newError(text, offset, "more text follows the JSON; remove it, or send it on its own"))
}

// Explain names the mistake for which a [jsontext.Decoder] of text has returned err.
func Explain(text []byte, err error) *Error {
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
		return newError(text, offset, TooDeep)
	case strings.Contains(message, "escape"), strings.Contains(message, "surrogate"):
		return newError(text, offset, `a backslash that starts a bad escape; write \\ for a backslash`)
	case strings.Contains(message, "in string"):
		return cmp.Or(closingQuote(text, offset),
			newError(text, offset, "a string holds "+Unreadable(text[offset:])+"; escape it, or close the string"))
	}
	return cmp.Or(At(text, offset), closingQuote(text, offset), badWord(text, offset), foreignMark(text, offset),
		badPunctuation(text, offset))
}

// badWord blames the bare word at offset, unless that is a JSON value. The decoder stops within a word that begins
// like a literal or a number.
func badWord(text []byte, offset int) *Error {
	const digits = "0123456789"
	const wordCharacters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ+-._" + digits
	start := len(bytes.TrimRight(text[:offset], wordCharacters))
	after := bytes.TrimLeft(text[offset:], wordCharacters)
	word := string(text[start : len(text)-len(after)])
	unsigned := strings.TrimLeft(word, "+-")
	afterDigits := strings.TrimLeft(unsigned, digits+".")

	cause := "text without quotes; put names and strings in double quotes, which a shell may have removed"
	switch {
	case word == "":
		return nil
	case startsWith(bytes.TrimLeft(after, jsonSpace), ":"): // a name, whatever it looks like
	case jsontext.Value(word).IsValid():
		return nil
	case foreignLiteral(unsigned) != "":
		cause = word[max(len(word)-len(unsigned)-1, 0):] + " is not JSON; " + foreignLiteral(unsigned)
	case len(unsigned) > 1 && unsigned[0] == '0' && strings.Contains(digits, unsigned[1:2]):
		cause = "a malformed number, with a leading zero; put it in double quotes"
	case afterDigits != unsigned, unsigned == "":
		cause = "a malformed number; write it like 1234.5, or put it in double quotes"
	}
	return newError(text, start, cause)
}

// foreignLiteral returns the fix for what other languages print in place of a JSON value, or "".
func foreignLiteral(word string) string {
	switch strings.ToLower(word) {
	case "nan", "inf", "infinity":
		return "write a finite number, null or a string, or leave the member out"
	case "undefined", "none", "nil", "null":
		return "write null, or leave the member out"
	case "true", "false":
		return "write true or false, in lower case"
	}
	return ""
}

// foreignMark recognises the punctuation that people bring along from other languages.
func foreignMark(text []byte, offset int) *Error {
	// The decoder points at either end of a trailing comma.
	before := bytes.TrimRight(text[:offset], jsonSpace)
	if bytes.HasSuffix(before, []byte(",")) && startsWith(text[offset:], "}", "]") {
		offset = len(before) - 1
	}
	switch rest := text[offset:]; {
	case startsWith(rest, ",") && endsList(rest[1:]):
		return newError(text, offset, "a trailing comma, which JSON does not allow; remove it")
	case startsWith(rest, "/", "#"):
		return newError(text, offset, "a comment, but JSON has no comments; remove it, or put it in double quotes")
	case startsWith(rest, "```"):
		return newError(text, offset, "a Markdown code fence; remove the line")
	case startsWith(rest, "'", "`"):
		return newError(text, offset, "a single quote ("+string(rest[0])+`); JSON takes only double quotes (")`)
	}
	return nil
}

func badPunctuation(text []byte, offset int) *Error {
	before := bytes.TrimRight(text[:offset], jsonSpace)
	followsValue := len(before) > 0 && strings.IndexByte("{[,:", before[len(before)-1]) < 0
	if followsValue && startsWith(text[offset:], `"`, "{") {
		return newError(text, offset, "a comma or colon is missing before this")
	}
	return newError(text, offset, "check the quotes, commas, colons and brackets here")
}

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
