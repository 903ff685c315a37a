package registry

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/transparency-dev/merkle/proof"
	"github.com/transparency-dev/merkle/rfc6962"
	"github.com/transparency-dev/merkle/testonly"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/internal/vault"
	"github.com/mir-keyd/mir-keyd/verifier"
)

func newService(t *testing.T, options database.Options, now func() time.Time, source verifier.Source) *Service {
	db := OpenDatabase(t, options)
	log := Must(OpenLog(t.Context(), Must(vault.Open(t.Context(), db, vault.Source{Text: strings.Repeat("ab", 32)}))(t), "registry.example"))(t)
	return NewService(NewLedger(db, now), Options{Log: log, Source: source, Own: func(string) *OwnKeys { return nil }, Accept: []string{"*"}})
}

// The reference is an RFC 6962 implementation that shares no code with ours.
func TestProofsAtEverySize(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		// Two processes take turns, so each must keep finding the tree's edge again.
		services := []*Service{newService(t, options, time.Now, nil), newService(t, options, time.Now, nil)}
		api := httpapi.NewRouter(slog.Default(), func(string, int, time.Duration) {}, services[0].Routes())
		get := func(path string, status int) []byte {
			recorder := httptest.NewRecorder()
			api.ServeHTTP(recorder, httptest.NewRequest(http.MethodGet, path, nil))
			Equal(t, path, recorder.Code, status)
			return recorder.Body.Bytes()
		}
		reference, largest := testonly.New(rfc6962.DefaultHasher), need.Size[uint64](70, 70, 300)
		var ids []string
		for size := uint64(0); ; size++ {
			n, root := OpenCheckpoint(t, string(get("/v1/log/checkpoint", 200)), services[1].Log.VerifierKey)
			Equal(t, "checkpoint", fmt.Sprintf("%d %x", n, root), fmt.Sprintf("%d %x", size, reference.Hash()))
			for index := range size {
				if size > 40 && size < largest && index != size-1 && (index+size)%53 != 0 {
					continue
				}
				var got struct {
					Index  uint64
					Leaf   []byte
					Hashes [][]byte
				}
				OK(t, json.Unmarshal(get("/v1/claims/"+ids[index]+"/proof", 200), &got))
				OK(t, proof.VerifyInclusion(rfc6962.DefaultHasher, got.Index, size, rfc6962.DefaultHasher.HashLeaf(got.Leaf), got.Hashes, root))
				Equal(t, "index", got.Index, index)
				OK(t, json.Unmarshal(get(fmt.Sprintf("/v1/log/consistency?from=%d&to=%d", index, size), 200), &got))
				OK(t, proof.VerifyConsistency(rfc6962.DefaultHasher, index, size, got.Hashes, reference.HashAt(index), root))
			}
			if size == largest {
				break
			}
			next := numbered(t, int(size), 1)[0]
			var record struct{ ClaimID, IngestedAt, SigHash string }
			OK(t, json.Unmarshal(add(t, services[size/7%2].Ledger, next)[0].Record.AppendJSON(nil), &record))
			reference.AppendData(fmt.Appendf(nil, "%s\n%s\n%x\n", record.IngestedAt, record.SigHash, sha256.Sum256(next.Claim.Canonical())))
			ids = append(ids, record.ClaimID)
		}
		for _, params := range []string{"", "from=1", "from=2&to=1", "from=1&to=301", "from=-1&to=1", "from=1&to=99999999999999999999"} {
			get("/v1/log/consistency?"+params, 400)
		}
	})
}
