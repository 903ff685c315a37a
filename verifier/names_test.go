package verifier_test

import (
	"testing"

	"github.com/mir-keyd/mir-keyd/claim"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/verifier"
)

func TestOptionsTakeADomainInAnySpelling(t *testing.T) {
	issuer := NewIssuer("xn--bcher-kva.example", "")
	v := verifier.New(verifier.Options{
		Domain:  "Bücher.example.",
		Pinned:  map[string][]claim.Key{"BÜCHER.example": {issuer.Key}},
		Offline: true,
	})
	Equal(t, "result", v.VerifyClaim(t.Context(), issuer.Sign(t, claim.Event{})).Result, verifier.Accept)
}
