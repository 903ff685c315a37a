package keystore

import "time"

// Entries of the audit trail that are read back. They are stored, and so never change.
const (
	eventImported   = "imported"
	eventRestored   = "restored"
	importedPublic  = "public key"
	importedPrivate = "private key"
)

// ExposedSince returns the keys whose private half may have existed on the host at a time, or later.
// history is the domain's audit trail, which alone tells an imported public key from a standby
// that a restore retired.
func (r *Ring) ExposedSince(at time.Time, history []Event) (exposed []*Key) {
	publicOnly := publicOnlyIn(history)
	for i := range r.Keys {
		key := &r.Keys[i]
		heldSince := !key.Replaced.Before(at) && !publicOnly[key.Fingerprint]
		if key.MaySign() || heldSince {
			exposed = append(exposed, key)
		}
	}
	return exposed
}

// LeftByRestore returns the keys that a restore took out of use and that have no expiry yet.
// A restore cannot destroy their private halves, which are on the former host.
func (r *Ring) LeftByRestore(history []Event) (left []Key) {
	restored := map[string]bool{}
	for _, e := range history {
		if e.Event == eventRestored {
			restored[e.Fingerprint] = true
		}
	}
	for _, key := range r.Keys {
		if key.State == Retiring && restored[key.Fingerprint] {
			left = append(left, key)
		}
	}
	return left
}

func publicOnlyIn(history []Event) map[string]bool {
	publicOnly := map[string]bool{}
	for _, e := range history {
		if e.Event == eventImported && (e.Detail == importedPublic || e.Detail == importedPrivate) {
			publicOnly[e.Fingerprint] = e.Detail == importedPublic
		}
	}
	return publicOnly
}
