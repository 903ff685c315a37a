package keystore_test

import (
	"errors"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/keystore"
)

// source lists a backup's standby key, and its first key as the arguments say.
type source func(first, standby claim.Key) keystore.Evidence

func listing(kind keystore.EvidenceKind, expires time.Time) source {
	return func(first, standby claim.Key) keystore.Evidence {
		first.Expires = expires
		return keystore.Evidence{Kind: kind, Keys: []claim.Key{first, standby}}
	}
}

func lacking(kind keystore.EvidenceKind, standbyCreated time.Time) source {
	return func(_, standby claim.Key) keystore.Evidence {
		standby.Created = standbyCreated
		return keystore.Evidence{Kind: kind, Keys: []claim.Key{standby}}
	}
}

func TestEachRuleOfRecovery(t *testing.T) {
	var never time.Time
	soon := epoch.Add(day)
	now := epoch.Add(10 * day)
	late := epoch.Add(500 * day)
	notInDNS := lacking(keystore.FromDNS, never)
	sawItLeave := func(first, _ claim.Key) keystore.Evidence {
		return keystore.Evidence{Kind: keystore.FromRegistry, Withdrawn: []claim.PublicKey{first.Public}}
	}
	for name, c := range map[string]struct {
		prepare func(*keystore.Ring)
		sources []source
		at      time.Time
		state   keystore.State
		purged  bool
		expires time.Time
		doubt   string
	}{
		"a later mir.json lacks it": {
			sources: []source{lacking(keystore.FromDocument, soon)},
			at:      now, state: keystore.Revoked, purged: true, expires: now,
		},
		"an earlier mir.json lacks it": {
			sources: []source{lacking(keystore.FromDocument, epoch.Add(-day))},
			at:      now, state: keystore.Retiring,
		},
		"a registry saw it leave": {
			sources: []source{sawItLeave},
			at:      now, state: keystore.Revoked, purged: true, expires: now,
		},
		"a registry never saw it": {
			sources: []source{lacking(keystore.FromRegistry, soon)},
			at:      now, state: keystore.Retiring,
		},
		"the backup has it revoked": {
			prepare: func(r *keystore.Ring) { r.Revoke(soon, soon, false, r.Active()) },
			sources: []source{listing(keystore.FromDNS, never)},
			at:      now, state: keystore.Revoked, expires: soon,
		},
		"it left DNS early, and nothing gives the date": {
			sources: []source{notInDNS},
			at:      now, state: keystore.Revoked, purged: true, expires: now,
		},
		"it left DNS early, and mir.json gives the date": {
			sources: []source{notInDNS, listing(keystore.FromDocument, soon)},
			at:      now, state: keystore.Revoked, expires: soon,
		},
		"it left DNS, but is valid in mir.json": {
			sources: []source{notInDNS, listing(keystore.FromDocument, never)},
			at:      now, state: keystore.Retiring, doubt: "absent from DNS",
		},
		"it was pruned": {
			prepare: func(r *keystore.Ring) {
				r.Keys[0].State, r.Keys[0].Expires = keystore.Retired, soon
				r.Prune(now, now)
			},
			sources: []source{notInDNS, listing(keystore.FromDocument, soon)},
			at:      now, state: keystore.Retired, purged: true, expires: soon,
		},
		"it left DNS, which is full": {
			prepare: func(r *keystore.Ring) { r.Findings.TakenInDNS = 95 },
			sources: []source{notInDNS},
			at:      now, state: keystore.Retiring, doubt: "too full",
		},
		"it has an expiry, and left DNS, which is full": {
			prepare: func(r *keystore.Ring) { r.Findings.TakenInDNS = 95 },
			sources: []source{notInDNS, listing(keystore.FromDocument, soon)},
			at:      now, state: keystore.Retired, expires: soon,
		},
		"it never reached DNS": {
			prepare: func(r *keystore.Ring) {
				r.Findings.Channels = []keystore.Channel{{Kind: "dns", Missing: []string{r.Keys[0].ShortID()}}}
			},
			sources: []source{notInDNS},
			at:      now, state: keystore.Retiring, doubt: "had not reached DNS",
		},
		"it may have aged out of DNS": {
			sources: []source{notInDNS},
			at:      late, state: keystore.Retired, expires: late.Add(-policy.DNSRetention), doubt: "too old",
		},
		"it has an expiry, and is still in DNS": {
			sources: []source{listing(keystore.FromDNS, never), listing(keystore.FromDocument, soon)},
			at:      now, state: keystore.Retired, expires: soon,
		},
		"the backup has the same expiry": {
			prepare: func(r *keystore.Ring) { r.Keys[0].Expires = soon },
			sources: []source{listing(keystore.FromDocument, soon)},
			at:      now, state: keystore.Retired, expires: soon,
		},
		"it expires one overlap after a rotation": {
			sources: []source{listing(keystore.FromDocument, epoch.Add(policy.Overlap))},
			at:      now, state: keystore.Retired, expires: epoch.Add(policy.Overlap),
		},
		"nothing but a revocation explains its expiry": {
			sources: []source{listing(keystore.FromDocument, soon)},
			at:      now, state: keystore.Revoked, expires: soon,
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := signing()
			if c.prepare != nil {
				c.prepare(r)
			}
			var evidence []keystore.Evidence
			for _, source := range c.sources {
				evidence = append(evidence, source(r.Keys[0].Key, r.Keys[1].Key))
			}
			doubts := errors.Join(r.Recover(c.at, epoch, policy, evidence)...)
			if c.doubt == "" {
				OK(t, doubts)
			} else {
				Fails(t, doubts, r.Keys[0].ShortID(), c.doubt)
			}
			Equal(t, "state", r.Keys[0].State, c.state)
			Equal(t, "purged", r.Keys[0].Purged, c.purged)
			Equal(t, "expires", r.Keys[0].Expires, c.expires)
		})
	}
}
