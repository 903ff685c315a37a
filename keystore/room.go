package keystore

import (
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/protocol/ceiling"
)

// inDocument counts the keys that mir.json lists.
func (r *Ring) inDocument() (count int) {
	for i := range r.Keys {
		if !r.Keys[i].Purged {
			count++
		}
	}
	return count
}

// Full reports whether mir.json has no room for another key, but for revocations.
func (r *Ring) Full() bool { return r.inDocument() >= ceiling.Document-ceiling.DocumentReserve }

// roomInDNS returns how many keys DNS may hold without touching its reserve.
func (r *Ring) roomInDNS() int { return ceiling.DNS - ceiling.DNSReserve - r.Findings.TakenInDNS }

// trimDNS ends the retention of the oldest retired keys early where there is no room
// for all. It is for domains whose mir.json keeps them, so that no claim is ended.
func (r *Ring) trimDNS(listed []claim.PublicKey) []claim.PublicKey {
	excess := len(listed) - r.roomInDNS()
	if excess <= 0 {
		return listed
	}
	var retired []*Key
	for i := range r.Keys {
		if key := &r.Keys[i]; key.State == Retired && slices.Contains(listed, key.Public) {
			retired = append(retired, key)
		}
	}
	slices.SortStableFunc(retired, func(a, b *Key) int { return a.Expires.Compare(b.Expires) })
	dropped := map[claim.PublicKey]bool{}
	for _, key := range retired[:min(excess, len(retired))] {
		dropped[key.Public] = true
	}
	return slices.DeleteFunc(listed, func(public claim.PublicKey) bool { return dropped[public] })
}

// makeRoom keeps a revocation's new keys from pushing mir.json past what verifiers read, once even
// the reserve is used up. Only revoked keys give way: first those that never signed, and then
// the ones that were just revoked, of which there are as many as there are new keys.
func (r *Ring) makeRoom(now time.Time, justRevoked []claim.PublicKey) {
	neverSigned := func(k *Key) bool { return k.sighting.NeverSigned }
	signedUntilNow := func(k *Key) bool { return slices.Contains(justRevoked, k.Public) }
	for _, expendable := range []func(*Key) bool{neverSigned, signedUntilNow} {
		for r.inDocument() > ceiling.Document {
			key := r.first(func(k *Key) bool { return k.State == Revoked && !k.Purged && expendable(k) })
			if key == nil {
				break
			}
			key.Purged = true
			r.note(now, key, "purged", "mir.json had no room for its replacement")
		}
	}
}

// Prune stops publishing the keys that expired before a time, which ends their claims,
// and returns them. Importing a retired key publishes it again.
func (r *Ring) Prune(now, before time.Time) (pruned []Key) {
	for i := range r.Keys {
		key := &r.Keys[i]
		ended := key.State == Retired || key.State == Revoked
		if ended && !key.Purged && key.Expires.Before(before) {
			key.Purged = true
			pruned = append(pruned, *key)
			r.note(now, key, "pruned", "no longer published")
		}
	}
	return pruned
}
