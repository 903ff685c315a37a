package typo

import (
	"strings"
	"testing"
)

func TestJSONFaultsAreNamedWithTheirPlace(t *testing.T) {
	for text, want := range map[string]string{
		`{"keys": [],}`:            "line 1, column 12: a trailing comma",
		"{\"é\": [1,\n]}":          "line 1, column 9: a trailing comma",
		"{},":                      "line 1, column 3: a trailing comma",
		"{\n  // x\n}":             "line 2, column 3: a comment",
		"{} /* x */":               "line 1, column 4: a comment",
		"{'a': 1}":                 "line 1, column 2: a single quote",
		"{“a”: 1}":                 "line 1, column 2: a curly quote “ (U+201C)",
		"{\"a\": \"b”}":            "line 1, column 9: a curly quote ”",
		"{\"a\": \"b”,\n\"c\": 1}": "line 1, column 9: a curly quote ”",
		"{\"a”: \"b\"}":            "line 1, column 4: a curly quote ”",
		"{\"a\":\u00a01}":          "line 1, column 6: a no-break space (U+00A0)",
		"{\u200b}":                 "line 1, column 2: a zero-width character (U+200B)",
		`{"a"：1}`:                  "line 1, column 5: a full-width ：",
		"{\"a\": \"\xfc\"}":        "line 1, column 8: a byte that is not UTF-8",
		`{"a": NaN}`:               "line 1, column 7: NaN is not JSON",
		`{"a": nan}`:               "line 1, column 7: nan is not JSON",
		`{"a": -Infinity}`:         "-Infinity is not JSON",
		`{"a": None}`:              "line 1, column 7: None",
		`{"a": tom}`:               "line 1, column 7: text without quotes",
		`{a: 1}`:                   "line 1, column 2: text without quotes",
		`{"a": 007}`:               "a malformed number",
		`{"a": "’" "b": 2}`:        "line 1, column 11: a comma or colon is missing",
		`{"a": true "b": 2}`:       "line 1, column 12: a comma or colon is missing",
		`{"a": 1, "a": 2}`:         "line 1, column 10: a member appears twice",
		`{"a": "C:\dir"}`:          "line 1, column 10: a backslash",
		"{\"a\": \"b\tc\"}":        "line 1, column 9: a string holds a tab",
		`{"a": [1`:                 "line 1, column 9: the JSON is cut short",
		"```json\n{}":              "line 1, column 1: a Markdown code fence",
	} {
		if fault := InJSON([]byte(text)); fault == nil || !strings.Contains(fault.Error(), want) {
			t.Errorf("%q: got %v, want %s", text, fault, want)
		}
	}
	if fault := InJSON([]byte(" {\"a\": \"“b”\u00a0// '\"}\n")); fault != nil {
		t.Error(fault)
	}
}
