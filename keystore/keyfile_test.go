package keystore

import (
	"testing"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestAFaultInAKeyDocumentIsPlacedInTheWholeFile(t *testing.T) {
	_, err := ParseImport([]byte("\n\n{\"keys\": [],}"))
	Fails(t, err, "line 3")
	_, err = ParseImport([]byte("// ours\n{\"keys\": []}"))
	Fails(t, err, "line 1", "comment")
}
