package claim_test

import (
	"strings"
	"testing"

	"github.com/mir-keyd/mir-keyd/claim"
)

func TestAMistypedDocumentIsToldWhere(t *testing.T) {
	for text, want := range map[string]string{
		"{\n\"keys\": [{},]\n}":                   "line 2, column 12: a trailing comma",
		"// ours\n{\"keys\": []}":                 "line 1, column 1: a comment",
		"\uFEFF{“keys”: []}":                      "line 1, column 2: a curly quote",
		"{\"keys\u200b\": []}":                    "line 1, column 7: a zero-width character",
		"{\"keys\": [\n{\"alg\": \"Ed\u00ad\"}]}": "line 2, column 12: an invisible character (U+00AD)",
		"<html>keys</html>":                       "not a key document",
		`{"keys": 1}`:                             "not a key document",
		"":                                        "not a key document",
	} {
		doc, err := claim.ParseDocument([]byte(text))
		got := strings.Join(doc.Skipped, "")
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, want) {
			t.Errorf("%q: got %q, want %s", text, got, want)
		}
	}
}
