package testbed

import (
	"encoding/base64"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/mod/sumdb/note"
)

// OpenCheckpoint checks a checkpoint without the code that wrote it, and returns its
// size and root.
func OpenCheckpoint(t testing.TB, checkpoint, verifierKey string) (uint64, []byte) {
	t.Helper()
	verifier := Must(note.NewVerifier(verifierKey))(t)
	lines := strings.Split(Must(note.Open([]byte(checkpoint), note.VerifierList(verifier)))(t).Text, "\n")
	Equal(t, "origin", lines[0], verifier.Name())
	return Must(strconv.ParseUint(lines[1], 10, 64))(t), Must(base64.StdEncoding.DecodeString(lines[2]))(t)
}
