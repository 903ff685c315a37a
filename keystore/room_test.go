package keystore_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/keystore"
)

// oldKeys returns keys that expired an hour apart before epoch, the latest first.
func oldKeys(count int) (old keystore.Import) {
	for i := range count {
		key := NewIssuer("", fmt.Sprint("old", i)).Key
		key.Expires = epoch.Add(-time.Duration(1+i) * time.Hour)
		old.Public = append(old.Public, key)
	}
	return old
}

func withOldKeys(t *testing.T, count int) (*keystore.Ring, []claim.Key) {
	r, old := signing(), oldKeys(count)
	OK(t, r.Import(epoch, old))
	return r, old.Public
}

func inDocument(r *keystore.Ring) int { return len(r.Publication(epoch, policy).Document) }

func TestOnlyPublishedKeysCountTowardsAFullDocument(t *testing.T) {
	r, old := withOldKeys(t, 1897)
	Fails(t, r.Clone().Import(epoch, oldKeys(1898)), "1900 keys", "keys prune")
	Fails(t, r.Clone().Import(epoch, keystore.Import{Private: NewIssuer("", "new").Private}), "1900 keys")
	Equal(t, "rotated into the last place", rotates(r, epoch.Add(day)), true)
	see(r, epoch.Add(day), keystore.Everywhere, 0)
	Equal(t, "rotated into the reserve", rotates(r, epoch.Add(2*day)), false)
	OK(t, r.Import(epoch, oldKeys(5))) // adds nothing

	r.Revoke(epoch, epoch, true, r.Find(old[0].Public))
	Equal(t, "rotated after a purge", rotates(r, epoch.Add(2*day)), true)
}

func TestARevocationAlwaysHasRoomAndEndsNoOtherKeysClaims(t *testing.T) {
	r, _ := withOldKeys(t, 1897)
	var signed []claim.PublicKey
	for range 120 {
		signed = append(signed, r.Active().Public)
		r.Revoke(epoch, epoch, false, r.Active(), r.Standby())
		see(r, epoch, keystore.Everywhere, 0)
		Equal(t, "a new key signs", r.ActivateFirst(epoch), true)
		Equal(t, "verifiers read mir.json", inDocument(r) <= claim.MaxDocumentKeys, true)
	}
	// The reserve holds 101 keys that signed, since the standbys give way first.
	for i, public := range signed {
		Equal(t, fmt.Sprint("key ", i, " is purged"), r.Find(public).Purged, i >= 101)
	}
	for _, key := range r.Keys {
		Equal(t, "purged without a revocation", key.Purged && key.State != keystore.Revoked, false)
	}
}

func TestARevocationPurgesNothingFromADocumentThatIsTooLongAlready(t *testing.T) {
	r := signing()
	for _, key := range oldKeys(2005).Public {
		r.Keys = append(r.Keys, keystore.Key{Key: key, Fingerprint: key.Public.Fingerprint(), State: keystore.Retired})
	}
	r.Revoke(epoch, epoch, false, r.Active(), r.Standby())
	Equal(t, "keys in mir.json", inDocument(r), 2009)
}

func TestTheOldestKeysLeaveAFullDNSOnlyWhereADocumentKeepsThem(t *testing.T) {
	r, old := withOldKeys(t, 120)
	r.Findings.TakenInDNS = 6
	want := r.Publication(epoch, policy)
	Equal(t, "keys in DNS", len(want.DNS), 90)
	Equal(t, "keys in mir.json", len(want.Document), 122)
	for i, key := range old {
		Equal(t, fmt.Sprint("key ", i, " is in DNS"), slices.Contains(want.DNS, key.Public), i < 88)
	}

	dnsOnly := policy
	dnsOnly.DNSOnly = true
	Equal(t, "keys where DNS is the only channel", len(r.Publication(epoch, dnsOnly).DNS), 122)
}

func TestPruningTakesOnlyKeysThatHaveExpired(t *testing.T) {
	r, old := withOldKeys(t, 3)
	rotates(r, epoch.Add(day))
	Equal(t, "pruned at the very expiry", len(r.Prune(epoch, old[2].Expires)), 0)
	Equal(t, "pruned just after it", len(r.Prune(epoch, old[2].Expires.Add(1))), 1)
	Equal(t, "pruned without a limit", len(r.Prune(epoch, epoch.Add(999*day))), 2)
	want := r.Publication(epoch, policy)
	Equal(t, "retiring, active and next in each channel", fmt.Sprint(len(want.Document), len(want.DNS)), "3 3")

	OK(t, r.Import(epoch, keystore.Import{Public: old[:1]}))
	Equal(t, "keys after one is imported again", inDocument(r), 4)
}
