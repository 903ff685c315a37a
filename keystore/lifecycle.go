package keystore

import (
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/protocol/ceiling"
)

// Policy is a domain's durations.
type Policy struct {
	Lifetime     time.Duration
	Overlap      time.Duration
	DNSRetention time.Duration
	TTL          time.Duration
	// DNSOnly keeps retired keys in DNS for good, as nothing else holds them.
	DNSOnly bool
}

// After a revocation, TTLs are short for a while, so that a second one spreads fast.
const (
	cautiousTTL    = time.Minute
	cautiousPeriod = 24 * time.Hour
)

// OverlapEnd returns when a retiring key is due to expire.
func (k *Key) OverlapEnd(policy Policy) time.Time { return k.Replaced.Add(policy.Overlap) }

// Advance makes the changes that time alone brings, and creates missing keys.
// latestClaims gives, by fingerprint, a claim dated after its key's overlap,
// which happens if the clock was set back; the key must not expire before it.
func (r *Ring) Advance(now time.Time, policy Policy, latestClaims map[string]time.Time) {
	for i := range r.Keys {
		key := &r.Keys[i]
		if key.State == Active && key.Activated.After(now.Add(claim.ClockSkew)) {
			key.Activated = now // or a clock that was once far ahead would put off rotation
		}
		if key.State != Retiring || now.Before(key.OverlapEnd(policy)) {
			continue
		}
		key.State = Retired
		key.Expires = key.OverlapEnd(policy)
		if latest := latestClaims[key.Fingerprint]; latest.After(key.Expires) {
			key.Expires = latest.Truncate(time.Microsecond)
		}
		r.note(now, key, "retired", "expires "+key.Expires.Format(time.RFC3339))
	}
	r.topUp(now)
}

// Publication is what a domain should show.
type Publication struct {
	Document []claim.Key
	DNS      []claim.PublicKey
	TTL      time.Duration
}

// Publication returns what should be published at now.
func (r *Ring) Publication(now time.Time, policy Policy) Publication {
	want := Publication{Document: make([]claim.Key, 0, len(r.Keys)), TTL: policy.TTL}
	if now.Before(r.cautiousUntil) {
		want.TTL = min(want.TTL, cautiousTTL)
	}
	for i := range r.Keys {
		key := &r.Keys[i]
		if key.Purged {
			continue
		}
		want.Document = append(want.Document, key.Key)
		pastRetention := key.State == Retired && !policy.DNSOnly && !now.Before(key.Expires.Add(policy.DNSRetention))
		if key.State != Revoked && !pastRetention {
			want.DNS = append(want.DNS, key.Public)
		}
	}
	if !policy.DNSOnly {
		want.DNS = r.trimDNS(want.DNS)
	}
	return want
}

// NextChange returns when time alone next changes a state or the publication,
// or zero if it never does.
func (r *Ring) NextChange(now time.Time, policy Policy) (next time.Time) {
	consider := func(at time.Time) {
		if at.After(now) && (next.IsZero() || at.Before(next)) {
			next = at
		}
	}
	consider(r.cautiousUntil)
	for i := range r.Keys {
		switch key := &r.Keys[i]; {
		case key.State == Retiring:
			consider(key.OverlapEnd(policy))
		case key.State == Retired && !policy.DNSOnly && !key.Purged:
			consider(key.Expires.Add(policy.DNSRetention))
		}
	}
	return next
}

// ActivateFirst gives a domain with no active key the first one that is seen on
// the first channel. There is no wait for caches: nothing can sign meanwhile.
func (r *Ring) ActivateFirst(now time.Time) bool {
	key := r.first(func(k *Key) bool { return k.State == Next && k.sighting.OnFirstChannel })
	if key == nil || r.Active() != nil {
		return false
	}
	r.activate(now, key, "the domain had no active key")
	return true
}

// Rotate switches to the standby if no cache can lack it, and reports whether it did.
func (r *Ring) Rotate(now Moment, reason string) bool {
	active, standby := r.Active(), r.Standby()
	if active == nil || standby == nil || r.Full() {
		return false
	}
	if remaining, seen := standby.CacheWait(now); !seen || remaining > 0 {
		return false
	}
	active.State = Retiring
	active.Replaced = now.Wall
	r.note(now.Wall, active, "retiring", "its private half is destroyed")
	r.activate(now.Wall, standby, reason)
	return true
}

func (r *Ring) activate(now time.Time, key *Key, reason string) {
	key.State = Active
	key.Activated = now
	key.sighting = sighting{}
	r.note(now, key, "activated", reason)
	r.topUp(now)
}

// Revoke ends keys as of at, and promotes a standby that is already published.
// Revoking again can move the expiry earlier or purge the key, but never undo either.
func (r *Ring) Revoke(now, at time.Time, purge bool, keys ...*Key) {
	wasReadable := r.inDocument() <= ceiling.Document
	var replaced []claim.PublicKey
	for _, key := range keys {
		before := *key
		if key.MaySign() {
			key.Replaced = now
			replaced = append(replaced, key.Public)
		}
		key.Expires = earlierExpiry(key.Expires, at)
		key.State = Revoked
		key.Purged = key.Purged || purge
		key.sighting = sighting{
			NeverSigned: before.State == Next || before.sighting.NeverSigned,
			Undated:     before.sighting.Undated && !purge,
		}
		if *key == before {
			continue
		}
		detail := "expires " + key.Expires.Format(time.RFC3339)
		if key.Purged {
			detail += ", purged from mir.json"
		}
		r.note(now, key, "revoked", detail)
		r.cautiousUntil = now.Add(cautiousPeriod)
	}
	r.ActivateFirst(now)
	r.topUp(now)
	if wasReadable { // or else purging would end claims and mend nothing
		r.makeRoom(now, replaced)
	}
}
