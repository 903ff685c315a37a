package client_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/mir-keyd/mir-keyd/client"
)

func ExampleClient_Sign() {
	// The token comes from "mir-keyd token create myapp".
	daemon := client.New("http://127.0.0.1:8471", client.Options{Token: os.Getenv("TOKEN")})

	record, err := daemon.Sign(context.Background(), client.Event{
		Type:           "transaction.completed",
		UserID:         "u-1001",
		Metadata:       []byte(`{"total": 1999}`),
		IdempotencyKey: "order-7", // signing this order again gives the same claim
	})
	if refusal, ok := errors.AsType[*client.Error](err); ok && !refusal.Temporary() {
		log.Fatalf("refused: %v", refusal)
	}
	if err != nil {
		log.Fatalf("try again later: %v", err)
	}
	fmt.Println(record.ClaimID, string(record.Claim))
}
