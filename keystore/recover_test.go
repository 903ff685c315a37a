package keystore_test

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/keystore"
)

// Whatever happened after a backup, each source must bring back every key that it
// shows, and none that was withdrawn.
func TestRecoveryFromEachKindOfSource(t *testing.T) {
	live := signing()
	backup, now := live.Clone(), epoch
	for range 3 {
		now = now.Add(30 * day)
		rotates(live, now)
		see(live, now, keystore.Everywhere, 0)
		live.Advance(now.Add(policy.Overlap), policy, nil)
	}
	now = now.Add(20 * day)
	live.Revoke(now, now.Add(-day), false, live.Active())
	live.Revoke(now, now, true, &live.Keys[1])
	published := live.Publication(now, policy)
	document, dns := keystore.Evidence{Kind: keystore.FromDocument, Keys: published.Document}, keystore.Evidence{Kind: keystore.FromDNS}
	for _, public := range published.DNS {
		dns.Keys = append(dns.Keys, claim.Key{Public: public})
	}

	for name, evidence := range map[string][]keystore.Evidence{"document": {document}, "DNS": {dns}, "both": {dns, document}} {
		restored := backup.Clone()
		Equal(t, "doubts", len(restored.Recover(now.Add(time.Hour), epoch, policy, evidence)), 0)
		got := restored.Publication(now, policy)
		for _, key := range live.Keys {
			what := fmt.Sprint(name, ": the ", key.State, " key ", key.ShortID())
			Equal(t, what+" is in DNS", slices.Contains(got.DNS, key.Public), slices.Contains(published.DNS, key.Public))
			at := slices.IndexFunc(got.Document, func(k claim.Key) bool { return k.Public == key.Public })
			Equal(t, what+" is in mir.json", at >= 0, !key.Purged && (name != "DNS" || key.State != keystore.Revoked))
			if at >= 0 {
				Equal(t, what+" may sign", restored.Find(key.Public).MaySign(), false)
				Equal(t, what+" keeps its dates", got.Document[at] == key.Key, name != "DNS" || key.Expires.IsZero() && key.Created.Equal(epoch))
			}
		}
	}
}

func TestAKeyThatAgedOutOfDNSIsNotTakenForRevoked(t *testing.T) {
	r := signing()
	rotates(r, epoch.Add(day))
	r.Advance(epoch.Add(8*day), policy, nil)
	dns := keystore.Evidence{Kind: keystore.FromDNS, Keys: []claim.Key{{Public: r.Keys[1].Public}, {Public: r.Keys[2].Public}}}
	r.Recover(epoch.Add(500*day), epoch.Add(499*day), policy, []keystore.Evidence{dns})
	Equal(t, "the old key", r.Keys[0].State == keystore.Retired && r.Keys[0].Expires.Equal(epoch.Add(8*day)), true)
}

func TestUnclearEvidenceIsReportedAndPurgesNothing(t *testing.T) {
	for want, age := range map[string]time.Duration{"absent from DNS": day, "too old": 500 * day} {
		r := signing()
		evidence := []keystore.Evidence{{Kind: keystore.FromDNS, Keys: []claim.Key{{Public: r.Keys[1].Public}}}}
		if age == day {
			evidence = append(evidence, keystore.Evidence{Kind: keystore.FromDocument, Keys: r.Publication(epoch, policy).Document})
		}
		Fails(t, errors.Join(r.Recover(epoch.Add(age), epoch, policy, evidence)...), r.Keys[0].ShortID(), want)
		Equal(t, "purged", r.Keys[0].Purged, false)
	}
}

func TestAKeyPurgedForWantOfADateComesBackWithOne(t *testing.T) {
	r := signing()
	r.Recover(epoch.Add(9*day), epoch, policy, []keystore.Evidence{{Kind: keystore.FromDNS, Keys: []claim.Key{{Public: r.Keys[1].Public}}}})
	for _, expires := range []time.Time{{}, epoch.Add(day)} {
		OK(t, r.Import(epoch, keystore.Import{Public: []claim.Key{{Public: r.Keys[0].Public, Expires: expires}, {Public: r.Keys[1].Public, Expires: expires}}}))
		Equal(t, "purged", r.Keys[0].Purged, expires.IsZero())
		Equal(t, "the other key's expiry", r.Keys[1].Expires, expires)
	}
	Equal(t, "revoked as of then", r.Keys[0].State == keystore.Revoked && r.Keys[0].Expires.Equal(epoch.Add(day)), true)
}
