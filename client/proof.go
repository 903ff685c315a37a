package client

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"net/url"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/protocol/tlogfmt"
)

// Log is a registry's log as it was at one time.
type Log struct {
	Origin      string `json:"origin"`
	VerifierKey string `json:"verifierKey"`
	// Checkpoint is a signed note with the log's size and root.
	Checkpoint string `json:"checkpoint"`
}

// Log returns the registry's log key and latest checkpoint, unchecked.
func (c *Client) Log(ctx context.Context) (Log, error) {
	log, err := call[Log](ctx, c, "/v1/log", nil)
	if err != nil {
		return log, err
	}
	checkpoint, err := c.exchange(ctx, "/v1/log/checkpoint", nil)
	log.Checkpoint = string(checkpoint)
	return log, err
}

// Proof shows that a claim and its time of arrival are in a registry's log.
type Proof struct {
	Index      int64    `json:"index"`
	Leaf       []byte   `json:"leaf"`
	Hashes     [][]byte `json:"hashes"`
	Checkpoint string   `json:"checkpoint"`
}

// Proofs returns the proofs of any number of claims, in their order, unchecked.
func (c *Client) Proofs(ctx context.Context, claimIDs []string) ([]Result[Proof], error) {
	results, err := callForIDs[Proof](ctx, c, "/v1/claims/proofs", claimIDs)
	if !hasStatus(err, http.StatusNotFound, http.StatusMethodNotAllowed) {
		return results, err
	}

	// A registry without the batch route is asked claim by claim.
	results = make([]Result[Proof], len(claimIDs))
	for i, id := range claimIDs {
		results[i].Value, err = call[Proof](ctx, c, "/v1/claims/"+url.PathEscape(id)+"/proof", nil)
		refusal, _ := errors.AsType[*Error](err)
		if err != nil && (refusal == nil || isOutage(err)) {
			return nil, err
		}
		results[i].Err = refusal
	}
	return results, nil
}

var (
	errOtherTime    = errors.New("its ingestedAt is not the one in the log")
	errOtherContent = errors.New("its content is not the one in the log")
)

// Check reports whether the log with verifierKey holds c, as having arrived at ingestedAt.
func (p Proof) Check(verifierKey string, c *claim.Claim, ingestedAt string) error {
	tree, err := tlogfmt.OpenCheckpoint(p.Checkpoint, verifierKey)
	if err != nil {
		return err
	}
	if tlog.CheckRecord(toHashes(p.Hashes), tree.N, tree.Hash, p.Index, tlog.RecordHash(p.Leaf)) != nil {
		return errors.New("its proof does not lead to the checkpoint")
	}
	logged, _, _ := bytes.Cut(p.Leaf, []byte("\n"))
	switch {
	case !bytes.Equal(p.Leaf, tlogfmt.Leaf(string(logged), c.SigHash(), sha256.Sum256(c.Canonical()))):
		return errOtherContent
	case string(logged) != ingestedAt:
		return fmt.Errorf("%w, which is %.40s", errOtherTime, logged)
	}
	return nil
}

// toHashes leaves a hash of the wrong length zero, which fails any check.
func toHashes(raw [][]byte) []tlog.Hash {
	hashes := make([]tlog.Hash, len(raw))
	for i, hash := range raw {
		if len(hash) == tlog.HashSize {
			hashes[i] = tlog.Hash(hash)
		}
	}
	return hashes
}

// consistency asks for the proof that one tree is the start of another, if one is needed.
func (c *Client) consistency(ctx context.Context, older, newer tlog.Tree) ([][]byte, error) {
	if older.N == 0 || older.N == newer.N {
		return nil, nil
	}
	proof, err := call[struct {
		Hashes [][]byte `json:"hashes"`
	}](ctx, c, fmt.Sprintf("/v1/log/consistency?from=%d&to=%d", older.N, newer.N), nil)
	return proof.Hashes, err
}

func checkExtends(older, newer tlog.Tree, proof [][]byte) error {
	switch {
	case older.N == 0 || older == newer:
		return nil
	case older.N == newer.N:
		return fmt.Errorf("its log has two roots for size %d", older.N)
	case tlog.CheckTree(toHashes(proof), newer.N, newer.Hash, older.N, older.Hash) != nil:
		return fmt.Errorf("it cannot prove that its log of size %d extends that of size %d", newer.N, older.N)
	}
	return nil
}
