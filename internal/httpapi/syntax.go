package httpapi

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mir-keyd/mir-keyd/internal/text/typo"
)

// notAnObject explains a text that does not start as a JSON object.
func notAnObject(text []byte, names []string) error {
	start := bytes.TrimLeft(text, " \t\r\n")
	found := ""
	switch unreadable := typo.Unreadable(start); {
	case len(start) == 0:
		found = ", but the text is empty"
	case start[0] == '[':
		found = ", not an array"
	case start[0] == '"':
		found = ", not a string; was it encoded twice?"
	case start[0] == '\'':
		found = ", but it is in single quotes, which cmd.exe does not remove"
	case unreadable != "":
		found = fmt.Sprintf(", but %s comes first, %s", unreadable, place(typo.At(text, len(text)-len(start))))
	}
	return Invalid("", "expected a JSON object with the members %s%s", strings.Join(names, ", "), found)
}

// syntaxError says what is wrong with text, and where. It never quotes a value.
func syntaxError(text []byte, err error) error {
	fault := typo.Explain(text, err)
	if fault.Cause == typo.TooDeep {
		return Invalid("", "%s; metadata may be 64 levels deep", fault.Cause)
	}
	syntax, ok := errors.AsType[*jsontext.SyntacticError](err)
	if !ok || errors.Is(err, io.ErrUnexpectedEOF) { // no member is to blame for where a text ends
		return invalidJSON(fault, "")
	}
	return invalidJSON(fault, memberPath(syntax.JSONPointer))
}

func invalidJSON(fault *typo.Error, member string) error {
	where := place(fault)
	if member != "" {
		where += ", in " + member
	}
	return Invalid(member, "invalid JSON %s: %s", where, fault.Cause)
}

// place gives a position as programs and as editors count.
func place(fault *typo.Error) string {
	if fault.Line == 1 { // which may be any line of a file
		return fmt.Sprintf("at byte %d (column %d)", fault.Offset, fault.Column)
	}
	return fmt.Sprintf("at byte %d (line %d, column %d)", fault.Offset, fault.Line, fault.Column)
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
