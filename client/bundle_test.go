package client_test

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"log"
	"strings"
	"testing"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/internal/protocol/tlogfmt"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// No change to a bundle may get other content, or another time of arrival, accepted.
func FuzzBundle(f *testing.F) {
	const arrived = "2026-01-01T00:00:00.000000Z"
	issuer := NewIssuer("shop.example", "")
	genuine := issuer.Sign(f, claim.Event{Time: issuer.Key.Created})
	private, public, err := note.GenerateKey(strings.NewReader(Subject), "log.example")
	OK(f, err)
	leaf := tlogfmt.Leaf(arrived, genuine.SigHash(), sha256.Sum256(genuine.Canonical()))
	checkpoint := Must(tlogfmt.SignCheckpoint(tlog.Tree{N: 1, Hash: tlog.RecordHash(leaf)}, Must(note.NewSigner(private))(f)))(f)
	seed := Must(json.Marshal(client.Bundle{
		Version: 1, Logs: map[string]string{"r": public}, Keys: []client.DomainKey{{Domain: issuer.Domain, Public: issuer.Key.Public}},
		Records: []client.BundleEntry{{
			Record: client.Record{IngestedAt: arrived, Domain: issuer.Domain, Claim: genuine.JSON()},
			Copies: []client.Copy{{Registry: "r", IngestedAt: arrived, Proof: &client.Proof{Leaf: leaf, Hashes: [][]byte{}, Checkpoint: string(checkpoint)}}},
		}},
	}))(f)
	v := verifier.New(verifier.Options{Offline: true, AcceptObserved: true})
	Contains(f, Must(client.ParseBundle(seed))(f).Verify(f.Context(), v)[0].Message, "under log key")
	f.Add(seed)
	f.Fuzz(func(t *testing.T, text []byte) {
		bundle, err := client.ParseBundle(text)
		if err != nil {
			return
		}
		for i, verdict := range bundle.Verify(t.Context(), v) {
			if record := bundle.Records[i]; verdict.Accepted() {
				Equal(t, "content", string(Must(claim.Parse(record.Claim))(t).JSON()), string(genuine.JSON()))
				Equal(t, "a proven time", record.IngestedAt == arrived || !strings.Contains(verdict.Message, "under log key"), true)
			}
		}
	})
}

func ExampleClient_Claims() {
	registry := client.New("https://registry.example.net", client.Options{})
	for record, err := range registry.Claims(context.Background(), client.Query{Domain: "example.com"}) {
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(record.ClaimID, record.IngestedAt)
	}
}

func ExampleLookup() {
	findings, err := client.Lookup{Registries: []*client.Client{
		client.New("https://a.example", client.Options{}), client.New("https://b.example", client.Options{}),
	}}.Run(context.Background(), client.Search{Subjects: []string{claim.SubjectSHA256("example.com", "u-42")}})
	if err != nil || !findings.Trustworthy() {
		log.Fatal(err, findings.Registries)
	}
	for _, found := range findings.Records {
		fmt.Println(found.Verdict.Result, found.ClaimID)
	}
}
