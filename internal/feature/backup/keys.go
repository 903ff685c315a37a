package backup

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/publisher"
)

// recoverDomains recovers the keys of each domain in the backup, and of each that only the settings have.
func (r Restoration) recoverDomains(
	ctx context.Context, tx *database.Tx, keys *keystore.Store, surveys map[string]survey, done *Restored,
) error {
	inBackup := map[string]bool{}
	recoverRing := func(ring *keystore.Ring) error {
		inBackup[ring.Domain] = true
		return r.recoverKeys(ring, surveys[ring.Domain], done)
	}
	if err := keys.UpdateAll(ctx, tx, recoverRing); err != nil {
		return err
	}
	for _, d := range r.Config.Domains {
		if inBackup[d.Name] {
			continue
		}
		s := surveys[d.Name]
		hasSource := len(s.own.evidence)+len(s.given.evidence)+len(s.remnants) > 0
		done.Lost = append(done.Lost, lostDomain(d, hasSource))
		if !hasSource {
			s.warnOfUnread(d.Name, done)
		} else if err := keys.Add(ctx, tx, d.Name, recoverRing); err != nil {
			return err
		}
	}
	return nil
}

func (done *Restored) warn(domain, format string, args ...any) {
	done.Warnings = append(done.Warnings, domain+": "+fmt.Sprintf(format, args...))
}

// warnOfUnread passes over a replica's own channels: it is no news that they died with the machine.
func (s survey) warnOfUnread(domain string, done *Restored) {
	unread := s.given.unread
	if !done.Current {
		unread = slices.Concat(s.own.unread, unread)
	}
	for _, err := range unread {
		done.warn(domain, "not used: %v", err)
	}
}

const atRisk = "%s: nothing was restored, because no source says which keys the domain had last.\n" +
	"From the backup alone, a key that was revoked since would be published again, " +
	"and claims under newer keys would stop verifying.\n" +
	"Give a recent mir.json with --keys FILE, or a registry that you trust with --registry URL; " +
	"--force accepts the risk"

const inDoubt = `%s: nothing was restored, because it is unclear whether a key was revoked.
Give the latest mir.json with --keys FILE, and leave out a source that is wrong;
--force keeps such a key published`

const unchecked = "its keys are as the backup had them; repeat any later revocation before publishing, " +
	`and add newer keys with "mir-keyd keys import"`

// recoverKeys brings a domain's keys up to date. Without Force, it refuses wherever a revoked key might return.
func (r Restoration) recoverKeys(ring *keystore.Ring, s survey, done *Restored) error {
	settings := r.Config.Domain(ring.Domain)
	s.own.dropUnfitDocuments(ring, r.Force)
	s.given.dropUnfitDocuments(ring, r.Force)
	evidence := slices.Concat(s.own.evidence, s.given.evidence)
	needsSource := len(evidence) == 0 && !done.Current
	if needsSource && settings != nil && !r.Force {
		return errors.Join(slices.Concat([]error{fmt.Errorf(atRisk, ring.Domain)}, s.own.unread, s.given.unread)...)
	}
	s.warnOfUnread(ring.Domain, done)
	if needsSource {
		done.warn(ring.Domain, unchecked)
	}
	evidence = append(evidence, s.remnants...)
	for _, e := range evidence {
		done.Sources[ring.Domain] = append(done.Sources[ring.Domain], e.Source)
	}

	var policy keystore.Policy
	if settings != nil {
		policy = keystore.PolicyOf(settings)
	}
	before := ring.Clone()
	var doubts, warnings []error
	if done.Current {
		doubts, warnings = ring.RecoverCurrent(keystore.Now().Wall, done.Taken, policy, evidence)
	} else {
		doubts = ring.Recover(keystore.Now().Wall, done.Taken, policy, evidence)
	}
	if len(doubts) > 0 && !r.Force {
		return errors.Join(append([]error{fmt.Errorf(inDoubt, ring.Domain)}, doubts...)...)
	}
	for _, doubt := range slices.Concat(doubts, warnings) {
		done.warn(ring.Domain, "%v; it stays published", doubt)
	}
	done.noteKeys(before, ring)
	return nil
}

func (done *Restored) noteKeys(before, ring *keystore.Ring) {
	for _, key := range ring.Keys {
		old := before.Find(key.Public)
		if old == nil && !key.MaySign() {
			done.Adopted = append(done.Adopted, key.Fingerprint)
		}
		if key.Purged && (old == nil || !old.Purged) {
			done.warn(ring.Domain,
				"key %s was withdrawn after the backup and stays unpublished, so none of its claims verifies",
				key.ShortID())
		}
	}
	done.Keys = append(done.Keys, publisher.Describe(ring)...)
}
