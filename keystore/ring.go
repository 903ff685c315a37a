// Package keystore holds each domain's keys, sealed at rest, and the rules of
// their lifecycle.
//
// The rules are methods of [Ring] that do no I/O and read no clock. [Store]
// applies them inside a transaction.
package keystore

import (
	"crypto/ed25519"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
)

// State is where a key is in its life.
type State string

// The states, in the order in which a key passes through them.
const (
	Next     State = "next"     // published ahead of use
	Active   State = "active"   // the one key that signs
	Retiring State = "retiring" // replaced, and still without an expiry
	Retired  State = "retired"  // published with an expiry
	Revoked  State = "revoked"  // out of DNS, and expired or absent in mir.json
)

// Key is one key of a domain.
type Key struct {
	claim.Key
	Fingerprint string
	State       State
	Activated   time.Time
	// Replaced is when the key stopped signing, or was found unable to.
	Replaced time.Time
	// Purged keeps a revoked or pruned key out of every channel.
	Purged bool

	sighting sighting
}

// ShortID returns the start of the fingerprint, as messages show it.
func (k *Key) ShortID() string { return k.Fingerprint[:8] }

// MaySign reports whether the key signs now or will later, and so has a private half.
func (k *Key) MaySign() bool { return k.State == Next || k.State == Active }

// Ring is all that is stored about one domain's keys.
type Ring struct {
	Domain string
	// Keys are oldest first; next keys take their turn in this order.
	Keys []Key
	// Findings are the publisher's notes from its last step.
	Findings Findings

	caches cacheHorizon
	// cautiousUntil ends the short TTLs that follow a revocation.
	cautiousUntil time.Time

	// Additions that the store has yet to write.
	events  []Event
	private map[string]ed25519.PrivateKey
}

// Event is an entry of the audit trail.
type Event struct {
	At          time.Time `json:"at"`
	Domain      string    `json:"domain"`
	Fingerprint string    `json:"fingerprint"`
	Event       string    `json:"event"`
	Detail      string    `json:"detail"`
}

// Findings say how far the outside world matches a ring.
type Findings struct {
	CheckedAt time.Time `json:"checkedAt"`
	// BehindSince is when some channel began to lag, or zero.
	BehindSince time.Time `json:"behindSince"`
	Channels    []Channel `json:"channels"`
	// Leftover is set while the site has a mir.json though none is published there.
	Leftover bool `json:"leftover"`
	// Failures are writes that did not succeed.
	Failures []string `json:"failures"`
	// Manual lists the DNS changes that the operator has to make.
	Manual []string `json:"manual"`
	// Notes say what could not be checked, or explain a channel's state.
	Notes []string `json:"notes,omitempty"`
	// Cramped says why DNS, though it works, must get no further key: it lacks TCP. That holds up rotation.
	Cramped string `json:"cramped,omitempty"`
	// TakenInDNS is how many of the places for keys go to values that are not ours.
	TakenInDNS int `json:"takenInDNS,omitzero"`
	// StraysUntil is when no cache leads any longer to keys that were written behind a wildcard.
	StraysUntil time.Time `json:"straysUntil,omitzero"`
}

// Channel is what one address of the site, one name server or a resolver showed.
type Channel struct {
	Kind  string `json:"kind"` // "https" or "dns"
	Where string `json:"where"`
	// Problem is a fault that waiting will not mend.
	Problem string `json:"problem,omitempty"`
	// Serving counts our keys there.
	Serving int `json:"serving"`
	// Missing and Outdated hold short fingerprints.
	Missing  []string `json:"missing"`
	Outdated []string `json:"outdated"`
	// Unknown holds values that are not ours, and are left alone.
	Unknown []string `json:"unknown"`
	// Cached is set for a resolver that still holds an older answer.
	Cached bool `json:"cached,omitzero"`
	// Stale is set where keys are missing that the channel has elsewhere, and no zone transfer will bring them.
	Stale bool `json:"stale,omitzero"`
}

// Clone returns a copy that can be changed without affecting r, less any
// additions that are yet to be stored.
func (r *Ring) Clone() *Ring {
	clone := *r
	clone.Keys = slices.Clone(r.Keys)
	clone.events = nil
	clone.private = nil
	return &clone
}

func (r *Ring) first(match func(*Key) bool) *Key {
	for i := range r.Keys {
		if match(&r.Keys[i]) {
			return &r.Keys[i]
		}
	}
	return nil
}

// Active returns the key that signs, or nil.
func (r *Ring) Active() *Key { return r.first(func(k *Key) bool { return k.State == Active }) }

// Standby returns the key that signs next, or nil.
func (r *Ring) Standby() *Key { return r.first(func(k *Key) bool { return k.State == Next }) }

// Find returns a key by its public half, or nil.
func (r *Ring) Find(public claim.PublicKey) *Key {
	return r.first(func(k *Key) bool { return k.Public == public })
}

func (r *Ring) note(now time.Time, key *Key, event, detail string) {
	r.events = append(r.events, Event{
		At:          now,
		Domain:      r.Domain,
		Fingerprint: key.Fingerprint,
		Event:       event,
		Detail:      detail,
	})
}

func newKey(public claim.Key, state State) Key {
	return Key{Key: public, Fingerprint: public.Public.Fingerprint(), State: state}
}

func publicHalf(private ed25519.PrivateKey) claim.PublicKey {
	return claim.PublicKey(private[ed25519.SeedSize:])
}

// addNext inserts a key that can sign at a position in Keys.
func (r *Ring) addNext(at int, private ed25519.PrivateKey, created time.Time) *Key {
	key := newKey(claim.Key{Public: publicHalf(private), Created: created}, Next)
	if r.private == nil {
		r.private = map[string]ed25519.PrivateKey{}
	}
	r.private[key.Fingerprint] = private
	r.Keys = slices.Insert(r.Keys, at, key)
	return &r.Keys[at]
}

// topUp keeps two keys that can sign, so that any switch finds its successor published.
func (r *Ring) topUp(now time.Time) {
	missing := 2
	for i := range r.Keys {
		if r.Keys[i].MaySign() {
			missing--
		}
	}
	for ; missing > 0; missing-- {
		_, private, _ := ed25519.GenerateKey(nil) // the system's randomness never fails
		r.note(now, r.addNext(len(r.Keys), private, now), "created", "")
	}
}
