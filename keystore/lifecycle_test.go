package keystore_test

import (
	"slices"
	"testing"
	"time"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/keystore"
)

const day = 24 * time.Hour

var (
	epoch  = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	policy = keystore.Policy{Lifetime: 90 * day, Overlap: 7 * day, DNSRetention: 400 * day, TTL: time.Hour}
)

func see(r *keystore.Ring, now time.Time, visibility keystore.Visibility, lifetime time.Duration) {
	r.Record(keystore.Moment{Wall: now}, policy, keystore.Look{Lifetime: lifetime, Visibility: func(*keystore.Key) keystore.Visibility { return visibility }})
}

func rotates(r *keystore.Ring, now time.Time) bool { return r.Rotate(keystore.Moment{Wall: now}, "") }

// signing returns a ring whose two keys were seen at epoch.
func signing() *keystore.Ring {
	r := &keystore.Ring{}
	r.Advance(epoch, policy, nil)
	see(r, epoch, keystore.Everywhere, 0)
	r.ActivateFirst(epoch)
	return r
}

func TestBothSidesOfEachBoundary(t *testing.T) {
	r, replaced := signing(), epoch.Add(time.Hour)
	Equal(t, "rotated within the TTL", rotates(r, replaced.Add(-1)), false)
	Equal(t, "rotated after it", rotates(r, replaced), true)

	expires := replaced.Add(policy.Overlap)
	Equal(t, "next change", r.NextChange(replaced, policy), expires)
	r.Advance(expires.Add(-1), policy, nil)
	Equal(t, "within the overlap", r.Keys[0].State == keystore.Retiring && r.Keys[0].Expires.IsZero(), true)
	r.Advance(expires, policy, nil)
	Equal(t, "after it", r.Keys[0].State == keystore.Retired && r.Keys[0].Expires.Equal(expires), true)

	dropped, dnsOnly := expires.Add(policy.DNSRetention), policy
	dnsOnly.DNSOnly = true
	inDNS := func(now time.Time, p keystore.Policy) bool {
		return slices.Contains(r.Publication(now, p).DNS, r.Keys[0].Public)
	}
	Equal(t, "within retention", inDNS(dropped.Add(-1), policy), true)
	Equal(t, "after it", inDNS(dropped, policy), false)
	Equal(t, "where DNS is the only channel", inDNS(dropped.Add(9999*day), dnsOnly), true)
	Equal(t, "keys in mir.json", len(r.Publication(dropped.Add(9999*day), policy).Document), 3)
}

func TestAGapStartsTheWaitOver(t *testing.T) {
	for _, gap := range []keystore.Visibility{keystore.Undetermined, keystore.Missing, keystore.OnFirstChannel} {
		r, later := signing(), epoch.Add(day)
		see(r, later, gap, 0)
		Equal(t, "rotated during the gap", rotates(r, later.Add(day)), false)
		see(r, later, keystore.Everywhere, 0)
		Equal(t, "rotated too soon", rotates(r, later.Add(time.Hour-1)), false)
		Equal(t, "rotated in time", rotates(r, later.Add(time.Hour)), true)
	}
}

func TestALongerTTLFromBeforeIsWaitedOut(t *testing.T) {
	r := signing()
	see(r, epoch, keystore.Missing, day)
	see(r, epoch.Add(time.Minute), keystore.Missing, time.Hour)
	see(r, epoch.Add(time.Hour), keystore.Everywhere, time.Hour)
	Equal(t, "rotated too soon", rotates(r, epoch.Add(day)), false)
	Equal(t, "rotated in time", rotates(r, epoch.Add(day+time.Minute)), true)
}

func TestACacheThatTurnsOutToKeepAnswersLongerLengthensTheWait(t *testing.T) {
	r := signing()
	see(r, epoch.Add(time.Minute), keystore.Everywhere, day)
	Equal(t, "rotated too soon", rotates(r, epoch.Add(day-1)), false)
	Equal(t, "rotated in time", rotates(r, epoch.Add(day)), true)
}

func TestSettingTheClockDoesNotShortenTheWait(t *testing.T) {
	r := signing()
	see(r, epoch, keystore.Missing, 0)
	r.Record(keystore.Moment{Wall: epoch, Boot: "b"}, policy, keystore.Look{Visibility: func(*keystore.Key) keystore.Visibility { return keystore.Everywhere }})
	Equal(t, "a year ahead", r.Rotate(keystore.Moment{Wall: epoch.Add(365 * day), Boot: "b", Uptime: int64(time.Minute)}, ""), false)
	Equal(t, "a year behind", r.Rotate(keystore.Moment{Wall: epoch.Add(-365 * day), Boot: "b", Uptime: int64(time.Hour)}, ""), true)
}

func TestAKeyNeverExpiresBeforeItsLastClaim(t *testing.T) {
	r, claimed := signing(), epoch.Add(30*day)
	rotates(r, epoch.Add(time.Hour))
	r.Advance(epoch.Add(8*day), policy, map[string]time.Time{r.Keys[0].Fingerprint: claimed})
	Equal(t, "expires", r.Keys[0].Expires, claimed)
}

func TestRevocation(t *testing.T) {
	r, now := signing(), epoch.Add(time.Minute)
	stolen, standby := r.Active().Public, r.Standby().Public
	see(r, now, keystore.Undetermined, 0) // the DNS host is down
	r.Revoke(now, epoch, false, r.Active())
	Equal(t, "promoted without a wait", r.Active().Public, standby)
	want := r.Publication(now.Add(day-1), policy)
	Equal(t, "in DNS", slices.Contains(want.DNS, stolen), false)
	Equal(t, "expires", want.Document[0].Expires, epoch)
	Equal(t, "TTL", want.TTL, time.Minute)
	Equal(t, "TTL a day later", r.Publication(now.Add(day), policy).TTL, time.Hour)

	r.Revoke(now, now, true, r.Find(stolen))
	Equal(t, "expires after a second revocation", r.Find(stolen).Expires, epoch)
	Equal(t, "keys in mir.json once purged", len(r.Publication(now, policy).Document), 2)

	r.Revoke(now, now, false, r.Active())
	Equal(t, "an unseen standby is not promoted", r.Active(), nil)
}
