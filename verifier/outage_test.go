package verifier_test

import (
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/verifier"
)

func TestAKeyThatDNSLacksIsUnavailableOnlyWhileTheSiteIsDown(t *testing.T) {
	inDNS := "_mir-key.shop.example. 86400 TXT " + second.Key.Public.TXT()
	for _, c := range []struct {
		status            int
		address, isOutage bool
	}{
		{status: 503, address: true, isOutage: true},
		{status: 429, address: true, isOutage: true},
		{status: 404, address: true},
		{status: 503},
	} {
		var back atomic.Bool
		records := []string{inDNS}
		if c.address {
			records = append(records, hosts...)
		}
		source, _, _ := discover(t, func(w http.ResponseWriter, r *http.Request) {
			if !back.Load() {
				w.WriteHeader(c.status)
			}
			serveFirst(w, r)
		}, records...)
		clock := NewClock()
		v := verifier.New(verifier.Options{Source: source, Now: clock.Now})
		old := first.Sign(t, claim.Event{})

		verdict := v.VerifyClaim(t.Context(), old)
		Equal(t, "code", verdict.Code, claim.KeyNotFound)
		Equal(t, verdict.Message, verdict.Unavailable, c.isOutage)
		Equal(t, "under the key in DNS", v.VerifyClaim(t.Context(), second.Sign(t, claim.Event{})).Accepted(), true)
		back.Store(true)
		clock.Advance(3 * time.Second)
		Equal(t, "once the site is back", v.VerifyClaim(t.Context(), old).Accepted(), c.address)
	}
}
