package httpapi

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"
)

const jsonSpace = " \t\r\n"

// notAnObject explains a text that does not start as a JSON object.
func notAnObject(text []byte, names []string) error {
	start := bytes.TrimLeft(text, jsonSpace)
	first, _ := utf8.DecodeRune(start)
	found := ""
	switch {
	case len(start) == 0:
		found = ", but the text is empty"
	case first == '[':
		found = ", not an array"
	case first == '"':
		found = ", not a string; was it encoded twice?"
	case first == '\'':
		found = ", but it is in single quotes, which cmd.exe does not remove"
	case isInvisible(first) || first == utf8.RuneError:
		found = fmt.Sprintf(", but %s comes first, %s", describeCharacter(start), place(text, len(text)-len(start)))
	}
	return Invalid("", "expected a JSON object with the members %s%s", strings.Join(names, ", "), found)
}

// textAfterObject explains what follows the object that ends at end.
func textAfterObject(text []byte, end int) error {
	rest := bytes.TrimLeft(text[end:], jsonSpace)
	where := place(text, len(text)-len(rest))
	if first, _ := utf8.DecodeRune(rest); isInvisible(first) {
		return Invalid("", "%s follows the JSON object, %s; remove it", describeCharacter(rest), where)
	}
	return Invalid("", "more text follows the JSON object, %s; send one object", where)
}

// syntaxError says what is wrong with text, and where. It never quotes a value.
func syntaxError(text []byte, err error) error {
	syntax, ok := errors.AsType[*jsontext.SyntacticError](err)
	if !ok || errors.Is(err, io.ErrUnexpectedEOF) {
		return Invalid("", "the JSON is cut short")
	}
	if strings.Contains(syntax.Err.Error(), "max depth") {
		return Invalid("", "the JSON is nested too deeply; metadata may be 64 levels deep")
	}

	offset, cause := diagnose(text, min(int(syntax.ByteOffset), len(text)))
	member := memberPath(syntax.JSONPointer)
	where := place(text, offset)
	if member != "" {
		where += ", in " + member
	}
	return Invalid(member, "invalid JSON %s: %s", where, cause)
}

// diagnose names the mistake at which a parser stopped, and returns where that begins.
func diagnose(text []byte, offset int) (start int, cause string) {
	rest := text[offset:]
	character, _ := utf8.DecodeRune(rest)
	if inString(text[:offset]) {
		if character < ' ' {
			return offset, "a string holds " + describeCharacter(rest) + "; escape it, or close the string"
		}
		return offset, `a string has a bad escape; write a backslash as \\`
	}

	// The parser stops within a word that begins like a literal or a number.
	const wordCharacters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789+-._"
	start = len(bytes.TrimRight(text[:offset], wordCharacters))
	after := bytes.TrimLeft(rest, wordCharacters)
	word := string(text[start : len(text)-len(after)])
	before := bytes.TrimRight(text[:offset], jsonSpace)
	next := bytes.TrimLeft(bytes.TrimPrefix(rest, []byte(",")), jsonSpace)
	closes := bytes.HasPrefix(next, []byte("}")) || bytes.HasPrefix(next, []byte("]"))
	unquotedName := word != "" && bytes.HasPrefix(bytes.TrimLeft(after, jsonSpace), []byte(":"))

	switch {
	case foreignLiteral(word) != "":
		return start, word + " is not JSON; " + foreignLiteral(word)
	case closes && character == ',':
		return offset, "a trailing comma; remove it"
	case closes && bytes.HasSuffix(before, []byte(",")):
		return len(before) - 1, "a trailing comma; remove it"
	case character == '\'':
		return offset, "a single quote; JSON takes double quotes"
	case character == '/' || character == '#':
		return offset, "JSON has no comments; remove it, or put the text in double quotes"
	case unicode.Is(unicode.Quotation_Mark, character) && character != '"':
		return offset, fmt.Sprintf("a typographic quote (%U); JSON takes straight double quotes", character)
	case len(rest) > 0 && (isInvisible(character) || character >= utf8.RuneSelf && !unicode.IsLetter(character)):
		return offset, describeCharacter(rest) + "; remove it"
	case unquotedName:
		return start, "text without quotes; put names and strings in double quotes, which a shell may have removed"
	case len(word) > 1 && word[0] == '0':
		return start, "a number with a leading zero; send it as a string"
	}
	return offset, "check quotes and commas"
}

// foreignLiteral returns the fix for what other languages print in place of a JSON value, or "".
func foreignLiteral(word string) string {
	if word == "true" || word == "false" || word == "null" {
		return ""
	}
	switch strings.ToLower(strings.TrimLeft(word, "+-")) {
	case "nan", "inf", "infinity":
		return "send a finite number, null or a string"
	case "undefined", "none", "nil", "null":
		return "write null, or leave the member out"
	case "true", "false":
		return "write true or false, in lower case"
	}
	return ""
}

// inString reports whether valid JSON that is cut off ends within a string.
func inString(text []byte) (inside bool) {
	for i := 0; i < len(text); i++ {
		switch text[i] {
		case '\\':
			i++
		case '"':
			inside = !inside
		}
	}
	return inside
}

func isInvisible(c rune) bool {
	return !unicode.IsPrint(c) || unicode.In(c, unicode.Variation_Selector, unicode.Other_Default_Ignorable_Code_Point)
}

// describeCharacter names the first character of text.
func describeCharacter(text []byte) string {
	character, size := utf8.DecodeRune(text)
	if character == utf8.RuneError && size == 1 {
		return fmt.Sprintf("a byte that is not UTF-8 (0x%02X)", text[0])
	}
	name := map[rune]string{
		'\t':     "a tab",
		'\n':     "a line break",
		'\r':     "a line break",
		'\u00A0': "a no-break space",
		'\u200B': "a zero-width space",
		'\uFEFF': "a byte-order mark",
	}[character]
	if isInvisible(character) {
		name = cmp.Or(name, "an invisible character")
	}
	return fmt.Sprintf("%s (%U)", cmp.Or(name, "a stray character"), character)
}

// place gives an offset as programs and as editors count.
func place(text []byte, offset int) string {
	before := text[:offset]
	line := bytes.Count(before, []byte("\n")) + 1
	column := utf8.RuneCount(before[bytes.LastIndexByte(before, '\n')+1:]) + 1
	if line == 1 { // which may be any line of a file
		return fmt.Sprintf("at byte %d (column %d)", offset, column)
	}
	return fmt.Sprintf("at byte %d (line %d, column %d)", offset, line, column)
}

// memberPath writes a pointer as requests[2].metadata.rate. It stops at a name that may be
// a user ID; only a batch's index is sure to be none.
func memberPath(pointer jsontext.Pointer) string {
	const maxDepth = 6
	names := slices.Collect(pointer.Tokens())
	var path strings.Builder
	for depth, name := range names[:min(len(names), maxDepth)] {
		_, notNumber := strconv.Atoi(name)
		switch {
		case depth == 1 && notNumber == nil && slices.Contains([]string{"requests", "claims", "claimIds"}, names[0]):
			path.WriteString("[" + name + "]")
		case plainName().MatchString(name):
			path.WriteString("." + name)
		default:
			return strings.TrimPrefix(path.String(), ".")
		}
	}
	return strings.TrimPrefix(path.String(), ".")
}
