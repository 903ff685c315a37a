package client

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strconv"
	"testing"

	"github.com/go-json-experiment/json"
	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/mir-keyd/mir-keyd/internal/protocol/tlogfmt"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// letterLog is a Merkle log with one leaf for each letter.
type letterLog string

func (l letterLog) ReadHashes(indexes []int64) (hashes []tlog.Hash, err error) {
	var stored []tlog.Hash
	read := tlog.HashReaderFunc(func(indexes []int64) (found []tlog.Hash, _ error) {
		for _, i := range indexes {
			found = append(found, stored[i])
		}
		return found, nil
	})
	for i, letter := range []byte(l) {
		added, _ := tlog.StoredHashes(int64(i), []byte{letter}, read)
		stored = append(stored, added...)
	}
	return read(indexes)
}

func newLogKey(t *testing.T) func(letterLog) Log {
	private, public, err := note.GenerateKey(rand.Reader, "registry.test")
	OK(t, err)
	return func(l letterLog) Log {
		tree := tlog.Tree{N: int64(len(l)), Hash: Must(tlog.TreeHash(int64(len(l)), l))(t)}
		checkpoint := Must(tlogfmt.SignCheckpoint(tree, Must(note.NewSigner(private))(t)))(t)
		return Log{VerifierKey: public, Checkpoint: string(checkpoint)}
	}
}

func TestANewLogKeyIsAcceptedOnlyForALogThatExtendsTheOld(t *testing.T) {
	const restored, accepted, refused = letterLog("abcde"), "[] [key-changed] true", "[key-changed] [] false"
	oldKey := newLogKey(t)
	now := newLogKey(t)(restored)
	for name, c := range map[string]struct {
		here, elsewhere letterLog
		proofStatus     int
		want            string
	}{
		"the same":                  {here: "abcde", want: accepted},
		"grown":                     {here: "abc", elsewhere: "ab", want: accepted},
		"shorter":                   {here: "abcdef", want: refused},
		"forked":                    {here: "abx", want: refused},
		"forked at the same size":   {here: "abcdx", want: refused},
		"empty":                     {want: refused},
		"forked at another address": {here: "abc", elsewhere: "ax", want: refused},
		"longer at another address": {here: "abc", elsewhere: "abcdef", want: refused},
		"the proof is refused":      {here: "abc", proofStatus: http.StatusNotFound, want: refused},
		"an outage":                 {here: "abc", proofStatus: http.StatusBadGateway, want: "[] [unreachable] false"},
	} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			switch {
			case r.URL.Path == "/v1/log":
				_ = json.MarshalWrite(w, now)
			case r.URL.Path == "/v1/log/checkpoint":
				_, _ = fmt.Fprint(w, now.Checkpoint)
			case c.proofStatus != 0:
				w.WriteHeader(c.proofStatus)
			default:
				from, _ := strconv.ParseInt(r.FormValue("from"), 10, 64)
				proof, _ := tlog.ProveTree(int64(len(restored)), from, restored)
				_ = json.MarshalWrite(w, map[string]tlog.TreeProof{"hashes": proof})
			}
		}))
		v := visit{Report: Report{Registry: server.URL, Answered: true}, client: New(server.URL, Options{Tries: 1})}
		known := map[string]Log{server.URL: oldKey(c.here), "alias": oldKey(c.elsewhere), "other": newLogKey(t)("z")}
		if err := v.openLog(t.Context(), known); err != nil {
			v.giveUp(err)
		}
		server.Close()
		Equal(t, name, fmt.Sprint(kinds(v.Faults), kinds(v.Warnings), v.Log != nil), c.want)
	}
}

func kinds(remarks []Remark) (found []Kind) {
	for _, remark := range remarks {
		found = append(found, remark.Kind)
	}
	return found
}
