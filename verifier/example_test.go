package verifier_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"fmt"
	"log"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/verifier"
)

func ExampleVerifier_Verify() {
	private := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	signed, err := claim.Sign(claim.Event{
		Type:    "mir.transaction.completed",
		Domain:  "example.com",
		Subject: claim.SubjectHMAC([]byte("a secret that never changes"), "example.com", "user-42"),
		Time:    time.Now(),
	}, private)
	if err != nil {
		log.Fatal(err)
	}

	// With the zero Options, the key would be looked up at example.com instead.
	key := claim.Key{Public: claim.PublicKey(private.Public().(ed25519.PublicKey))}
	v := verifier.New(verifier.Options{Pinned: map[string][]claim.Key{"example.com": {key}}, Offline: true})

	verdict := v.Verify(context.Background(), signed.JSON())
	fmt.Println(verdict.Result, verdict.Trust)

	altered := bytes.Replace(signed.JSON(), []byte("completed"), []byte("refunded"), 1)
	verdict = v.Verify(context.Background(), altered)
	fmt.Println(verdict.Result, verdict.Code)
	// Output:
	// ACCEPT pinned
	// REJECT INVALID_SIGNATURE
}
