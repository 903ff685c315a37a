package keystore_test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/keystore"
)

func TestWhenAWithdrawalIsBelieved(t *testing.T) {
	type sources = []keystore.Evidence
	backup := signing()
	first, standby := backup.Keys[0].Key, backup.Keys[1].Key
	standby.Created = epoch.Add(time.Hour)
	backup.Keys[1].Created = standby.Created
	newer := claim.Key{Public: NewIssuer("", "newer").Key.Public, Created: epoch.Add(day)}
	expired := first
	expired.Expires = epoch.Add(2 * day)

	document := func(keys ...claim.Key) keystore.Evidence {
		return keystore.Evidence{Source: "the file", Kind: keystore.FromDocument, Keys: keys}
	}
	dns := func(keys ...claim.Key) keystore.Evidence {
		return keystore.Evidence{Source: "DNS", Kind: keystore.FromDNS, Keys: keys}
	}
	gone := func(keys ...claim.Key) keystore.Evidence {
		withdrawn := []claim.PublicKey{first.Public}
		return keystore.Evidence{Source: "the peer", Kind: keystore.FromRegistry, Keys: keys, Withdrawn: withdrawn}
	}
	lapsed := gone(standby)
	lapsed.Withdrawn = nil
	lapsed.Lapsed = []claim.Key{expired}

	for name, c := range map[string]struct {
		sources
		dnsOnly bool
		age     time.Duration
		// doubt is empty if the key must be purged.
		doubt string
	}{
		"an expired key":            {sources: sources{lapsed}, doubt: "merely left DNS"},
		"a key that may be expired": {sources: sources{gone(standby)}, age: 500 * day, doubt: "merely left DNS"},
		"where no key ages out":     {sources: sources{lapsed}, dnsOnly: true},
		"confirmed by mir.json":     {sources: sources{lapsed, document(standby)}},
		"against mir.json":          {sources: sources{gone(standby), document(first, standby)}, doubt: "to the file"},
		"against DNS":               {sources: sources{gone(standby), dns(first, standby)}, doubt: "to DNS"},
		"against an older mir.json": {sources: sources{gone(standby, newer), document(first, standby)}},
		"two files":                 {sources: sources{document(standby), document(first, standby)}, doubt: "but"},
		"DNS lags behind mir.json":  {sources: sources{document(standby), dns(first, standby)}},
		"DNS is ahead of mir.json": {
			sources: sources{document(standby), dns(first, standby, claim.Key{Public: newer.Public})},
			doubt:   "to DNS",
		},
	} {
		t.Run(name, func(t *testing.T) {
			r, rules := backup.Clone(), policy
			rules.DNSOnly = c.dnsOnly
			doubts := errors.Join(r.Recover(epoch.Add(10*day+c.age), epoch, rules, c.sources)...)
			Equal(t, "purged", r.Keys[0].Purged, c.doubt == "")
			if c.doubt == "" {
				OK(t, doubts)
			} else {
				Fails(t, doubts, r.Keys[0].ShortID(), c.doubt)
			}
		})
	}
}

func TestDNSAloneRevokesNoKeyOfACurrentRing(t *testing.T) {
	now := epoch.Add(10 * day)
	notInDNS := lacking(keystore.FromDNS, time.Time{})
	for name, c := range map[string]struct {
		also source
		want string
	}{
		"nothing else":        {notInDNS, "retiring false 1"},
		"valid in mir.json":   {listing(keystore.FromDocument, time.Time{}), "retiring false 1"},
		"retired in mir.json": {listing(keystore.FromDocument, epoch.Add(policy.Overlap)), "retired false 1"},
		"revoked in mir.json": {listing(keystore.FromDocument, epoch.Add(day)), "revoked false 0"},
		"purged in mir.json":  {lacking(keystore.FromDocument, epoch.Add(day)), "revoked true 0"},
	} {
		r := signing()
		first, standby := r.Keys[0].Key, r.Keys[1].Key
		evidence := []keystore.Evidence{notInDNS(first, standby), c.also(first, standby)}
		doubts, warnings := r.RecoverCurrent(now, epoch, policy, evidence)
		OK(t, errors.Join(doubts...))
		Equal(t, name, fmt.Sprint(r.Keys[0].State, " ", r.Keys[0].Purged, len(warnings)), c.want)
	}
}

func TestARestoreDatesTheRotationsThatItsSourcesShow(t *testing.T) {
	live := signing()
	backup := live.Clone()
	for _, at := range []time.Time{epoch.Add(day), epoch.Add(5 * day)} {
		rotates(live, at)
		see(live, at, keystore.Everywhere, 0)
	}
	now := epoch.Add(20 * day)
	live.Advance(now, policy, nil)
	document := keystore.Evidence{Kind: keystore.FromDocument, Keys: live.Publication(now, policy).Document}
	backup.Recover(now, epoch, policy, []keystore.Evidence{document})
	for theft, want := range map[time.Duration]int{day: 6, day + 1: 5, 6 * day: 4, 21 * day: 2} {
		Equal(t, fmt.Sprint("keys exposed after ", theft), len(backup.ExposedSince(epoch.Add(theft), nil)), want)
	}
}

func TestRevokingAgainLeavesAnUndatedKeyItsWayBack(t *testing.T) {
	for _, purge := range []bool{false, true} {
		r := signing()
		now := epoch.Add(9 * day)
		r.Recover(now, epoch, policy, []keystore.Evidence{{Kind: keystore.FromDNS, Keys: []claim.Key{r.Keys[1].Key}}})
		r.Revoke(now, epoch.Add(day), purge, r.ExposedSince(epoch.Add(day), nil)...)
		OK(t, r.Import(now, keystore.Import{Public: []claim.Key{{Public: r.Keys[0].Public, Expires: now}}}))
		Equal(t, "purged", r.Keys[0].Purged, purge)
		Equal(t, "expires", r.Keys[0].Expires, epoch.Add(day))
	}
}

func TestRevokingAllSinceATheftHasRoom(t *testing.T) {
	r, _ := withOldKeys(t, 1897)
	for range 60 {
		r.Revoke(epoch, epoch, false, r.ExposedSince(epoch, nil)...)
		Equal(t, "verifiers read mir.json", inDocument(r) <= claim.MaxDocumentKeys, true)
	}
}
