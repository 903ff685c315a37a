package verifier_test

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/test/need"
	"github.com/mir-keyd/mir-keyd/verifier"
)

func read(t *testing.T, path ...string) []byte {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(path...))
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func decode[T any](t *testing.T, data []byte) (value T) {
	t.Helper()
	if err := json.Unmarshal(data, &value); err != nil {
		t.Fatal(err)
	}
	return value
}

func pinning(t *testing.T, domain string, document []byte) *verifier.Verifier {
	t.Helper()
	doc, err := claim.ParseDocument(document)
	if err != nil || len(doc.Skipped) > 0 {
		t.Fatal(err, doc.Skipped)
	}
	return verifier.New(verifier.Options{
		Pinned: map[string][]claim.Key{domain: doc.Keys}, Offline: true,
		Now: func() time.Time { return time.Date(2026, 12, 1, 0, 0, 0, 0, time.UTC) },
	})
}

type outcome struct {
	Result verifier.Result
	Code   claim.Code
}

func TestNormativeVectors(t *testing.T) {
	root := need.ReferenceData(t, "mir-test-vectors")
	keys := decode[map[string]json.RawMessage](t, read(t, root, "keys.json"))
	vectors, _ := filepath.Glob(filepath.Join(root, "0*"))
	if len(vectors) != 6 {
		t.Fatalf("found %d vectors, want 6", len(vectors))
	}
	for _, dir := range vectors {
		t.Run(filepath.Base(dir), func(t *testing.T) {
			c, err := claim.Parse(read(t, dir, "claim.json"))
			if err != nil {
				t.Fatal(err)
			}
			expected := decode[struct {
				outcome
				VerifyWith string
				KeyA       outcome `json:"verifyWith_keyA"`
				KeyB       outcome `json:"verifyWith_keyB"`
			}](t, read(t, dir, "expected.json"))
			if want := read(t, dir, "canonical.txt"); !bytes.Equal(c.Canonical(), want) {
				t.Errorf("canonical form:\n got %s\nwant %s", c.Canonical(), want)
			}
			if sig := read(t, dir, "signature.txt"); !bytes.Contains(c.JSON(), sig) {
				t.Errorf("%s lacks the signature %s", c.JSON(), sig)
			}
			outcomes := map[string]outcome{expected.VerifyWith: expected.outcome}
			if expected.VerifyWith == "" {
				outcomes = map[string]outcome{"keyA": expected.KeyA, "keyB": expected.KeyB}
			}
			for name, want := range outcomes {
				got := pinning(t, c.Domain(), []byte(`{"keys":[`+string(keys[name])+"]}")).VerifyClaim(t.Context(), c)
				if (outcome{got.Result, got.Code}) != want {
					t.Errorf("with %s: got %+v, want %+v", name, got, want)
				}
			}
		})
	}
}

func TestCorpus(t *testing.T) {
	root := need.ReferenceData(t, "claim-corpus")
	v := pinning(t, "shop.example.com", read(t, root, "mir.json"))
	count := 0
	for line := range bytes.Lines(read(t, root, "cases.jsonl")) {
		count++
		row := decode[struct {
			outcome
			Name, Claim, SignedBytes string
		}](t, line)
		got := v.Verify(t.Context(), []byte(row.Claim))
		if (outcome{got.Result, got.Code}) != row.outcome {
			t.Errorf("%s: got %+v, want %+v", row.Name, got, row.outcome)
		}
		if got.Accepted() {
			c, _ := claim.Parse([]byte(row.Claim))
			if c.VerifyFunc(func(message, _ []byte) bool { return string(message) == row.SignedBytes }) != nil {
				t.Errorf("%s: no form equals the signed bytes %s", row.Name, row.SignedBytes)
			}
		}
	}
	if count < 57 {
		t.Errorf("ran %d cases, want at least 57", count)
	}
}
