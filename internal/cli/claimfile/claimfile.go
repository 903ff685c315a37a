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

// Verify gives a verdict on each claim in one JSON value, with the verifier and the warnings of
// retractions. A value that is no known container counts as one claim.
func Verify(ctx context.Context, retractions *Retractions, text []byte, emit func(verifier.Verdict)) {
	walk(checker{ctx: ctx, retractions: retractions, emit: emit}, text, 0)
}

type members = map[string]jsontext.Value

// visitor is told what a value holds.
type visitor interface {
	// claim has the members of the claim's record, or nil.
	claim(c *claim.Claim, record members)
	bundle(b client.Bundle)
	malformed(err error)
}

func walk(v visitor, text []byte, depth int) {
	parsed, err := claim.Parse(text)
	if err == nil {
		v.claim(parsed, nil)
		return
	}
	if depth > maxNesting || !walkContainer(v, text, depth) {
		v.malformed(err)
	}
}

// walkContainer visits what text holds, and reports whether it is a container.
func walkContainer(v visitor, text []byte, depth int) bool {
	if items, ok := jsonstream.Items(text); ok {
		for _, item := range items {
			walk(v, item, depth+1)
		}
		return true
	}

	members, _ := jsonstream.Members(text)
	if members["sig"] != nil || members["mir"] != nil { // a claim cannot hide behind a valid one
		return false
	}
	if members["mirBundle"] != nil {
		if bundle, err := client.ParseBundle(text); err != nil {
			v.malformed(err)
		} else {
			v.bundle(bundle)
		}
		return true
	}
	if members["claim"] != nil {
		if parsed, err := claim.Parse(members["claim"]); err != nil {
			v.malformed(err)
		} else {
			v.claim(parsed, members)
		}
		return true
	}
	for _, name := range []string{"data", "results", "record", "records"} {
		if members[name] != nil {
			return walkContainer(v, members[name], depth+1)
		}
	}

	if members["error"] == nil {
		return false
	}
	said := members["error"]
	if members["message"] != nil {
		said = members["message"]
	}
	v.malformed(fmt.Errorf("this is an error answer, not a claim: %.300s", said))
	return true
}

// checker is the visitor that gives verdicts.
type checker struct {
	ctx         context.Context
	retractions *Retractions
	emit        func(verifier.Verdict)
}

func (c checker) malformed(err error) { c.emit(verifier.Rejection(err)) }

func (c checker) claim(parsed *claim.Claim, record members) {
	verdict := c.retractions.verifier.VerifyClaim(c.ctx, parsed)
	if record != nil {
		verdict = checkRecord(record, parsed, verdict)
	}
	c.retractions.warn(c.ctx, parsed, false, &verdict)
	c.emit(verdict)
}

func (c checker) bundle(bundle client.Bundle) {
	for i, verdict := range bundle.Verify(c.ctx, c.retractions.verifier) {
		if parsed, err := claim.Parse(bundle.Records[i].Claim); err == nil {
			c.retractions.warn(c.ctx, parsed, true, &verdict)
		}
		c.emit(verdict)
	}
}

// checkRecord checks what a record says about its claim, since readers trust both.
func checkRecord(members members, parsed *claim.Claim, verdict verifier.Verdict) verifier.Verdict {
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
