package doctor

import (
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/keystore"
)

const runSync = `run "mir-keyd sync"`

// checkOwnKeys holds what is served against the keystore.
func (e Examination) checkOwnKeys(r *Report, all []served) {
	for _, failure := range e.Ring.Findings.Failures {
		r.add(Problem, "write", "mend that, and "+runSync, "%s", failure)
	}
	for _, one := range all {
		for _, key := range one.keys {
			e.checkOwnership(r, key, one.cached)
		}
	}

	published := union(all)
	if len(published) == 0 {
		return
	}
	active := e.Ring.Active()
	if standby := e.Ring.Standby(); !holds(published, standby.Public) {
		level := Warning // a CDN may still hold the last file
		if active == nil || len(e.Status.Problems) > 0 {
			level = Problem
		}
		r.add(level, "next-key", runSync, "the next key %s is served nowhere, so it cannot sign", standby.ShortID())
	}
	if active == nil {
		return
	}
	if !slices.ContainsFunc(all, func(s served) bool { return s.has(active.Public) }) {
		r.add(Problem, "active-key", runSync, "the active key %s is published nowhere", active.ShortID())
		return
	}
	// A first key or an emergency replacement does not wait for caches.
	cachesMayLag := time.Since(active.Activated) <= e.settings.TTL.Get()
	for _, one := range all {
		if len(one.keys) > 0 && !one.has(active.Public) && (!one.cached || !cachesMayLag) {
			r.add(Problem, "active-key", runSync+", and see that the change gets there",
				"%s lacks the active key %s, so verifiers who ask there reject new claims", one.where, active.ShortID())
		}
	}
}

func (e Examination) checkOwnership(r *Report, shown claim.Key, cached bool) {
	ours := e.Ring.Find(shown.Public)
	if ours == nil {
		r.add(Problem, "unknown-key", `if it is yours, add it with "mir-keyd keys import"; `+
			`if not, remove it and replace the credentials that could add it`,
			"the unknown key %.8s is published, and can sign as %s", shown.Public.Fingerprint(), e.Domain)
		return
	}
	outdated := ours.Purged || !shown.Expires.Equal(ours.Expires)
	if ours.State == keystore.Revoked && outdated && !cached {
		r.add(Problem, "revoked-key", runSync, "the revoked key %s is still published as it was before", ours.ShortID())
	}
}
