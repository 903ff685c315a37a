package registry

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"net/http"
	"strconv"
	"strings"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/protocol/tlogfmt"
	"github.com/mir-keyd/mir-keyd/internal/vault"
)

// Log is the identity under which the registry signs checkpoints.
type Log struct {
	Origin      string `json:"origin"`
	VerifierKey string `json:"verifierKey"`

	signer note.Signer
}

// LogSecret names the log's keys in the vault.
const LogSecret = "log"

// NewLogKeys returns a new identity, in the form that the vault keeps.
func NewLogKeys(origin string) ([]byte, error) {
	origin = cmp.Or(origin, "mir-keyd/"+strings.ToLower(rand.Text()[:10]))
	signer, verifier, err := note.GenerateKey(rand.Reader, origin)
	return []byte(signer + "\n" + verifier), err
}

// OpenLog returns the log's identity. origin counts only the first time: those who
// remember a log would take any change for a different one.
func OpenLog(ctx context.Context, secrets *vault.Vault, origin string) (*Log, error) {
	keys, err := secrets.Ensure(ctx, LogSecret, func() ([]byte, error) { return NewLogKeys(origin) })
	if err != nil {
		return nil, err
	}
	private, public, _ := strings.Cut(string(keys), "\n")
	signer, err := note.NewSigner(private)
	if err != nil {
		return nil, err
	}
	return &Log{Origin: signer.Name(), VerifierKey: public, signer: signer}, nil
}

// Proof shows that a claim's leaf is in the tree that a checkpoint names.
type Proof struct {
	Index      int64       `json:"index"`
	Leaf       []byte      `json:"leaf"`
	Hashes     []tlog.Hash `json:"hashes"`
	Checkpoint string      `json:"checkpoint"`
}

// AppendJSON appends the proof as the API shows it.
func (p Proof) AppendJSON(out []byte) []byte { return append(out, httpapi.Marshal(p)...) }

// checkpoint covers every claim that may be shown.
func (s *Service) checkpoint(ctx context.Context, hashes tlog.HashReader) (tree tlog.Tree, signed []byte, err error) {
	tree.N, err = s.Ledger.shownSize(ctx)
	if err != nil {
		return tree, nil, err
	}
	tree.Hash, err = tlog.TreeHash(tree.N, hashes)
	if err != nil {
		return tree, nil, err
	}
	if err := s.Ledger.awaitStandby(ctx, tree.N); err != nil {
		return tree, nil, err
	}
	signed, err = tlogfmt.SignCheckpoint(tree, s.Log.signer)
	return tree, signed, err
}

// Prove returns a proof under one checkpoint for each record that is not nil.
func (s *Service) Prove(ctx context.Context, records ...*Record) ([]Proof, error) {
	hashes := hashReader(ctx, s.Ledger.db)
	tree, signed, err := s.checkpoint(ctx, hashes)
	if err != nil {
		return nil, err
	}
	proofs := make([]Proof, len(records))
	for i, record := range records {
		if record == nil {
			continue
		}
		content, err := record.content()
		if err != nil {
			return nil, err
		}
		proofs[i] = Proof{Index: record.Seq - 1, Leaf: record.leaf(content), Checkpoint: string(signed)}
		proofs[i].Hashes, err = tlog.ProveRecord(tree.N, record.Seq-1, hashes)
		if err != nil {
			return nil, err
		}
	}
	return proofs, nil
}

func (s *Service) getLog(w http.ResponseWriter, r *http.Request) error {
	return httpapi.SendCacheable(w, r, revalidate, httpapi.Marshal(s.Log))
}

func (s *Service) getCheckpoint(w http.ResponseWriter, r *http.Request) error {
	_, signed, err := s.checkpoint(r.Context(), hashReader(r.Context(), s.Ledger.db))
	if err != nil {
		return err
	}
	return httpapi.NewCacheable("text/plain; charset=utf-8", signed, revalidate).Serve(w, r)
}

func (s *Service) getProof(w http.ResponseWriter, r *http.Request) error {
	return answerOne(s, w, r, s.Prove)
}

func (s *Service) getProofs(w http.ResponseWriter, r *http.Request) error {
	return answerEach(s, w, r, s.Prove)
}

func parseSize(text string) (int64, error) {
	n, err := strconv.ParseUint(text, 10, 62)
	if err != nil {
		return 0, errors.New("must be a size of the log, as a checkpoint gives it")
	}
	return int64(n), nil
}

func (s *Service) getConsistency(w http.ResponseWriter, r *http.Request) error {
	params, err := httpapi.Params(r, "from", "to")
	if err != nil {
		return err
	}
	size, err := s.Ledger.shownSize(r.Context())
	if err != nil {
		return err
	}
	var from, to int64
	if err := param(params, "from", &from, parseSize); err != nil {
		return err
	}
	if err := param(params, "to", &to, parseSize); err != nil {
		return err
	}
	bothGiven := params.Get("from") != "" && params.Get("to") != ""
	if !bothGiven || from > to || to > size {
		return httpapi.Invalid("to", "give from and to, with from ≤ to ≤ %d, the size of the log", size)
	}

	var proof []tlog.Hash
	if from > 0 { // every tree extends the empty one
		proof, err = tlog.ProveTree(to, from, hashReader(r.Context(), s.Ledger.db))
		if err != nil {
			return err
		}
	}
	return httpapi.SendCacheable(w, r, recordMaxAge, httpapi.Marshal(map[string][]tlog.Hash{"hashes": proof}))
}
