// Command client makes every call of the client package that it is built with: client LOCAL PUBLIC TOKEN.
package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/client"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func check(what string, holds bool) {
	if !holds {
		log.Fatal("not true: ", what)
	}
}

func only[T any](results []client.Result[T], err error) T {
	check("there is one result", len(must(results, err)) == 1)
	check("it is no refusal", results[0].Err == nil)
	return results[0].Value
}

func main() {
	ctx := context.Background()
	app := client.New(os.Args[1], client.Options{Token: os.Args[3]})
	registry := client.New(os.Args[2], client.Options{})

	event := client.Event{Type: "transaction.completed", UserID: "from-go", IdempotencyKey: "from-go"}
	signed := must(app.Sign(ctx, event))
	parsed := must(claim.Parse(signed.Claim))
	ids := []string{signed.ClaimID}
	same := func(what string, r client.Record) {
		check(what+" gives the claim", r.ClaimID == signed.ClaimID && bytes.Equal(r.Claim, signed.Claim))
	}
	same("SignBatch", only(app.SignBatch(ctx, []client.Event{event})))
	same("Get", must(registry.Get(ctx, signed.ClaimID)))
	same("GetBatch", only(registry.GetBatch(ctx, ids)))
	same("Submit", must(registry.Submit(ctx, signed.Claim)))
	same("SubmitBatch", only(registry.SubmitBatch(ctx, [][]byte{signed.Claim})))
	check("Subject is the claim's", must(app.Subject(ctx, "", event.UserID)) == parsed.Subject())
	check("the key is published", only(registry.Standings(ctx, ids)).Standing == "published")
	check("KeyHistory has keys", len(must(registry.KeyHistory(ctx, signed.Domain)).Keys) > 0)

	proof := only(registry.Proofs(ctx, ids))
	check("the proof holds", proof.Check(must(registry.Log(ctx)).VerifierKey, parsed, signed.IngestedAt) == nil)

	_, err := client.New(os.Args[1], client.Options{Token: "wrong"}).Sign(ctx, event)
	refusal, refused := errors.AsType[*client.Error](err)
	check("a refusal has its code", refused && refusal.Code == "UNAUTHORIZED")

	for record, err := range registry.Claims(ctx, client.Query{Domain: signed.Domain, Order: client.ByArrival}) {
		fmt.Println(must(record, err).ClaimID)
	}
}
