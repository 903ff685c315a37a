// Package claimfile verifies the claims in whatever a user has saved: a claim, a
// bundle, or any of the API's answers that hold claims.
package claimfile

import (
	"context"
	"encoding/hex"
	"fmt"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/internal/text/jsonstream"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// maxNesting covers an array of batch answers, the deepest form in use.
const maxNesting = 4

// Verify gives a verdict on each claim in one JSON value. A value that is no
// known container counts as one claim.
func Verify(ctx context.Context, v *verifier.Verifier, text []byte, emit func(verifier.Verdict)) {
	checker{verifier: v, emit: emit}.value(ctx, text, 0)
}

type checker struct {
	verifier *verifier.Verifier
	emit     func(verifier.Verdict)
}

func (c checker) value(ctx context.Context, text []byte, depth int) {
	parsed, err := claim.Parse(text)
	if err == nil {
		c.emit(c.verifier.VerifyClaim(ctx, parsed))
		return
	}
	if depth > maxNesting || !c.container(ctx, text, depth) {
		c.emit(verifier.Rejection(err))
	}
}

// container verifies what text holds, and reports whether it is a container.
func (c checker) container(ctx context.Context, text []byte, depth int) bool {
	if items, ok := jsonstream.Items(text); ok {
		for _, item := range items {
			c.value(ctx, item, depth+1)
		}
		return true
	}

	members, _ := jsonstream.Members(text)
	if members["sig"] != nil || members["mir"] != nil { // a claim cannot hide behind a valid one
		return false
	}
	if members["mirBundle"] != nil {
		c.bundle(ctx, text)
		return true
	}
	if members["claim"] != nil {
		c.emit(c.record(ctx, members))
		return true
	}
	for _, name := range []string{"data", "results", "record", "records"} {
		if members[name] != nil {
			return c.container(ctx, members[name], depth+1)
		}
	}

	if members["error"] == nil {
		return false
	}
	said := members["error"]
	if members["message"] != nil {
		said = members["message"]
	}
	c.emit(verifier.Rejection(fmt.Errorf("this is an error answer, not a claim: %.300s", said)))
	return true
}

func (c checker) bundle(ctx context.Context, text []byte) {
	bundle, err := client.ParseBundle(text)
	if err != nil {
		c.emit(verifier.Rejection(err))
		return
	}
	for _, verdict := range bundle.Verify(ctx, c.verifier) {
		c.emit(verdict)
	}
}

// record also checks what the record says about its claim, since readers trust both.
func (c checker) record(ctx context.Context, members map[string]jsontext.Value) verifier.Verdict {
	parsed, err := claim.Parse(members["claim"])
	if err != nil {
		return verifier.Rejection(err)
	}
	verdict := c.verifier.VerifyClaim(ctx, parsed)
	differs := func(name, want string) bool {
		said, _ := jsontext.AppendUnquote(nil, members[name])
		return members[name] != nil && !strings.EqualFold(string(said), want)
	}
	if verdict.Accepted() && differs("domain", parsed.Domain()) {
		return verifier.Verdict{
			Result:  verifier.Reject,
			Code:    claim.DomainMismatch,
			Message: "the record names another domain than its claim, which is from " + parsed.Domain(),
		}
	}
	if hash := parsed.SigHash(); verdict.Accepted() && differs("sigHash", hex.EncodeToString(hash[:])) {
		verdict.Warnings = append(verdict.Warnings, "the record's sigHash is not that of its claim")
	}
	return verdict
}
