package typo

import (
	"strings"
	"testing"
)

func TestTheCauseIsTheTrueOne(t *testing.T) {
	for text, want := range map[string]string{
		`{"a": nancy}`:           "text without quotes",
		`{none: 1}`:              "text without quotes",
		`{"a": 12:30}`:           "text without quotes",
		`{"a": NULL}`:            "NULL is not JSON; write null",
		`{"a": +Inf}`:            "+Inf is not JSON",
		`{"a": -007}`:            "a malformed number, with a leading zero",
		`{"a": 0.5.1}`:           "a malformed number; write",
		`{"a": .5}`:              "a malformed number; write",
		`{"a": 1"b": 2}`:         "a comma or colon is missing",
		`{"a": 1]`:               "check the quotes",
		`{"a": 「b」}`:             "a typographic quote",
		`{"a": 5€}`:              "a stray character (U+20AC)",
		"{\"a\":\ue000}":         "an invisible character (U+E000)",
		"{\"a\": \"\x01\"}":      "a string holds a control character (U+0001)",
		`{"a": "it’s`:            "the JSON is cut short",
		`{"a": "“b”", "c": "d`:   "the JSON is cut short",
		"{} {}":                  "more text follows",
		strings.Repeat("[", 1e5): TooDeep,
	} {
		if fault := InJSON([]byte(text)); fault == nil || !strings.HasPrefix(fault.Cause, want) {
			t.Errorf("%.40q: got %v, want %s", text, fault, want)
		}
	}
}

func TestACauseGivesAwayNoLetterOfAValue(t *testing.T) {
	for _, values := range [][2]string{{"Émile", "Øystein"}, {"１２", "ａｂ"}, {"\"\xfc\"", "\"\xe9\""}} {
		one := InJSON([]byte("[" + values[0] + "]"))
		other := InJSON([]byte("[" + values[1] + "]"))
		if *one != *other {
			t.Errorf("%q can be told apart: %v, and %v", values, one, other)
		}
	}
}
