package keystore

import (
	"time"

	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

// Visibility is how far a key was seen from outside.
type Visibility int

// The degrees of visibility. The first channel is the one that verifiers read first.
const (
	Undetermined   Visibility = iota // the first channel did not answer
	Missing                          // the first channel answered without the key
	OnFirstChannel                   // but not on every other
	Everywhere
)

// Look is the outcome of one look from outside.
type Look struct {
	Visibility func(*Key) Visibility
	// Lifetime is the longest that a cache may keep any of the answers.
	Lifetime time.Duration
	// Partial is set if some server did not answer.
	Partial bool
	// Assumed is set if the operator has opted out of looking.
	Assumed bool
}

// sighting is what has been seen of a key from outside.
type sighting struct {
	OnFirstChannel bool `json:"onFirstChannel,omitzero"`
	// Caches runs from when the key was seen everywhere until no cache can lack it.
	Caches wait `json:"caches,omitzero"`
	// Undated marks a key that a restore purged only for want of its expiry.
	Undated bool `json:"undated,omitzero"`
	// NeverSigned marks a key that was revoked while it was still the standby.
	NeverSigned bool `json:"neverSigned,omitzero"`
}

// cacheHorizon remembers earlier, longer TTLs: lowering one does not reach the
// answers that are already cached.
type cacheHorizon struct {
	Lifetime int64 `json:"lifetime"` // nanoseconds, at the last look
	Earlier  wait  `json:"earlier,omitzero"`
}

// Record takes in a look. A key's wait for caches starts when it is seen
// everywhere, and starts over whenever it is not.
func (r *Ring) Record(now Moment, policy Policy, look Look) {
	r.caches.update(now, max(look.Lifetime, policy.TTL), look.Partial)
	for i := range r.Keys {
		if key := &r.Keys[i]; key.State == Next {
			r.recordKey(now, key, look)
		}
	}
}

// update takes in how long the answers of one look may be cached.
func (c *cacheHorizon) update(now Moment, lifetime time.Duration, partial bool) {
	previous := time.Duration(c.Lifetime)
	if partial { // the silent server may still give the longer lifetime
		lifetime = max(lifetime, previous)
	}
	c.Earlier = c.Earlier.restartIfAhead(now)
	if lifetime < previous {
		c.Earlier = newWait(now, max(previous, c.Earlier.remaining(now)))
	}
	c.Lifetime = int64(lifetime)
}

// longest returns how much longer a cache may keep any answer given until now.
func (c *cacheHorizon) longest(now Moment) time.Duration {
	return max(time.Duration(c.Lifetime), c.Earlier.remaining(now))
}

// recordKey keeps this true: a key's wait has run only while every look found it
// everywhere. So a look that failed ends the wait too, as it may have hidden a gap.
func (r *Ring) recordKey(now Moment, key *Key, look Look) {
	visibility := look.Visibility(key)
	seen := &key.sighting
	if visibility != Undetermined {
		seen.OnFirstChannel = visibility >= OnFirstChannel
	}

	everywhere := visibility == Everywhere
	waiting := seen.Caches.started()
	switch {
	case waiting && !everywhere:
		seen.Caches = wait{}
		r.note(now.Wall, key, "lost-sight", "not visible on every channel; the wait for caches starts over")
	case everywhere && !waiting:
		cached := r.caches.longest(now)
		seen.Caches = newWait(now, cached)
		event := "seen"
		if look.Assumed {
			event = "assumed-seen"
		}
		r.note(now.Wall, key, event, "caches may lack it for "+typed.FormatDuration(cached))
	default:
		seen.Caches = seen.Caches.restartIfAhead(now)
		if waiting { // caches that keep today's answer longer than was known may have kept the older one too
			seen.Caches.Length = max(seen.Caches.Length, r.caches.Lifetime)
		}
	}
}

// CacheWait returns how much longer caches may lack a next key. It reports false
// while the key has not been seen on every channel.
func (k *Key) CacheWait(now Moment) (time.Duration, bool) {
	return k.sighting.Caches.remaining(now), k.sighting.Caches.started()
}

// WasPublished reports whether the key is known to have reached verifiers.
func (k *Key) WasPublished() bool {
	pastStandby := k.State != Next && k.State != Revoked
	return pastStandby || k.sighting.OnFirstChannel
}
