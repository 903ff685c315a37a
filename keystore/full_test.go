package keystore_test

import (
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/keystore"
)

// Verifiers refuse a mir.json with too many keys, and then no claim of the domain
// verifies. So rotation stops short of that, and leaves room for revocations.
func TestRotationStopsWhenTheRingIsFull(t *testing.T) {
	const roomForRevocations = 100
	r, now := signing(), epoch
	rotateWhenDue := func() bool {
		see(r, now, keystore.Everywhere, 0)
		now = now.Add(time.Hour)
		return rotates(r, now)
	}
	for len(r.Keys) < claim.MaxDocumentKeys-roomForRevocations {
		Equal(t, "full too soon", r.Full(), false)
		Equal(t, "rotated while there is room", rotateWhenDue(), true)
	}

	active := r.Active().Public
	Equal(t, "full", r.Full(), true)
	Equal(t, "rotated a full ring", rotateWhenDue(), false)
	Equal(t, "the active key", r.Active().Public, active)
	Equal(t, "keys", len(r.Keys), claim.MaxDocumentKeys-roomForRevocations)

	standby := r.Standby().Public
	r.Revoke(now, now, false, r.Active())
	Equal(t, "the active key after a revocation", r.Active().Public, standby)
}
