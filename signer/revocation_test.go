package signer_test

import (
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/signer"
)

// A signer keeps its key in memory, and is not told of a revocation. Its very next
// claim must still be under the successor.
func TestASignerNeverStoresAClaimUnderARevokedKey(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		n := signingNode(t, options.URL)
		request := signer.Request{Type: "account.created", UserID: "alice"}
		OK(t, signRequest(t, n, nil, request).Err)

		ring := Must(n.Keys.Update(t.Context(), "shop.example", func(r *keystore.Ring) error {
			r.Revoke(time.Now(), time.Now(), false, r.Active())
			return nil
		}))(t)
		outcome := signRequest(t, n, nil, request)
		OK(t, outcome.Err)
		Equal(t, "signed by", Must(claim.Parse(outcome.Record.Claim))(t).KeyFingerprint(), ring.Active().Fingerprint)
		Equal(t, "claims", Must(n.Ledger.Size(t.Context()))(t), 2)
	})
}

// A request may have been let in before its token was revoked. It must store nothing,
// even if a new token has taken the same name.
func TestASignerNeverStoresAClaimForARevokedToken(t *testing.T) {
	EachEngine(t, func(t *testing.T, options database.Options) {
		n := signingNode(t, options.URL)
		request := signer.Request{Type: "account.created", UserID: "alice"}
		revoked := createdToken(t, n, "app")
		OK(t, n.Tokens.Revoke(t.Context(), "app"))
		successor := createdToken(t, n, "app")

		Fails(t, signRequest(t, n, revoked, request).Err, "unknown, revoked or expired")
		Equal(t, "claims", Must(n.Ledger.Size(t.Context()))(t), 0)
		OK(t, signRequest(t, n, successor, request).Err)
	})
}
