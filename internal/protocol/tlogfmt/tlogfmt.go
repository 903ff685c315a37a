// Package tlogfmt defines the bytes of the registry's Merkle log, for the side
// that writes them and the side that checks them.
package tlogfmt

import (
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"
)

// Leaf returns a claim's log entry. contentHash is of its canonical form.
func Leaf(ingestedAt string, sigHash, contentHash [32]byte) []byte {
	leaf := append(make([]byte, 0, len(ingestedAt)+131), ingestedAt...)
	leaf = hex.AppendEncode(append(leaf, '\n'), sigHash[:])
	leaf = hex.AppendEncode(append(leaf, '\n'), contentHash[:])
	return append(leaf, '\n')
}

// SignCheckpoint returns a C2SP checkpoint, whose origin is the signer's name.
func SignCheckpoint(tree tlog.Tree, signer note.Signer) ([]byte, error) {
	return note.Sign(&note.Note{Text: fmt.Sprintf("%s\n%d\n%s\n", signer.Name(), tree.N, tree.Hash)}, signer)
}

// MaxSize is far beyond any real log, and keeps tree arithmetic from overflowing.
const MaxSize = 1 << 60

// OpenCheckpoint checks a checkpoint's signature and returns the tree that it names.
func OpenCheckpoint(checkpoint, verifierKey string) (tree tlog.Tree, err error) {
	verifier, err := note.NewVerifier(verifierKey)
	if err != nil {
		return tree, errors.New("the log key is malformed")
	}
	opened, err := note.Open([]byte(checkpoint), note.VerifierList(verifier))
	if err != nil {
		return tree, errors.New("the checkpoint is not signed by the log key")
	}

	malformed := errors.New("the checkpoint is malformed")
	lines := strings.Split(opened.Text, "\n")
	if len(lines) < 4 || lines[0] != verifier.Name() {
		return tree, malformed
	}
	tree.N, err = strconv.ParseInt(lines[1], 10, 64)
	if err != nil || tree.N < 0 || tree.N > MaxSize {
		return tree, malformed
	}
	tree.Hash, err = tlog.ParseHash(lines[2])
	if err != nil {
		return tree, malformed
	}
	return tree, nil
}
