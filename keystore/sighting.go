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
	previous, lifetime := time.Duration(r.caches.Lifetime), max(look.Lifetime, policy.TTL)
	if look.Partial {
		lifetime = max(lifetime, previous)
	}
	r.caches.Earlier = r.caches.Earlier.unstuck(now)
	if lifetime < previous {
		r.caches.Earlier = wait{now, int64(max(previous, r.caches.Earlier.remaining(now)))}
	}
	r.caches.Lifetime = int64(lifetime)

	for i := range r.Keys {
		if key := &r.Keys[i]; key.State == Next {
			r.recordKey(now, key, look, max(lifetime, r.caches.Earlier.remaining(now)))
		}
	}
}

func (r *Ring) recordKey(now Moment, key *Key, look Look, cached time.Duration) {
	visibility, seen := look.Visibility(key), &key.sighting
	if visibility != Undetermined {
		seen.OnFirstChannel = visibility >= OnFirstChannel
	}
	switch {
	case visibility != Everywhere && seen.Caches.started():
		seen.Caches = wait{}
		r.note(now.Wall, key, "lost-sight", "not visible on every channel; the wait for caches starts over")
	case visibility == Everywhere && !seen.Caches.started():
		seen.Caches = wait{now, int64(cached)}
		event := "seen"
		if look.Assumed {
			event = "assumed-seen"
		}
		r.note(now.Wall, key, event, "caches may lack it for "+typed.FormatDuration(cached))
	default:
		seen.Caches = seen.Caches.unstuck(now)
	}
}

// CacheWait returns how much longer caches may lack a next key. It reports false
// while the key has not been seen on every channel.
func (k *Key) CacheWait(now Moment) (time.Duration, bool) {
	return k.sighting.Caches.remaining(now), k.sighting.Caches.started()
}

// WasPublished reports whether the key is known to have reached verifiers.
func (k *Key) WasPublished() bool {
	return k.State != Next && k.State != Revoked || k.sighting.OnFirstChannel
}
