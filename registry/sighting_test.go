package registry

import (
	"testing"
	"time"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/verifier"
)

func TestLeavingDNSWithdrawsNoExpiredKey(t *testing.T) {
	now := NewClock().Now()
	onlyDNS := verifier.KeySet{Channel: verifier.DNS, NoDocument: true}
	for name, c := range map[string]struct {
		expires   *time.Time
		set       verifier.KeySet
		withdrawn bool
	}{
		"expired":                         {&now, onlyDNS, false},
		"expired, and gone from mir.json": {&now, verifier.KeySet{Channel: verifier.HTTPS}, true},
		"not expired yet":                 {new(now.Add(time.Second)), onlyDNS, true},
		"without an expiry":               {nil, onlyDNS, true},
	} {
		after, _ := sighting{at: now, set: c.set}.apply([]SeenKey{{Channel: verifier.HTTPS, Expires: c.expires}})
		Equal(t, name, after[0].WithdrawnAt != nil, c.withdrawn)
	}
}
