// Package relation applies the rules of package retraction for a reader, who has claims from anywhere:
// some forged, some under keys that only a registry vouches for, some with no proof of their arrival.
package relation

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/protocol/retraction"
)

// Checked is a claim with what the reader found out about it.
type Checked struct {
	Claim    *claim.Claim
	Accepted bool
	// Key is zero if none was found.
	Key claim.Key
	// Confirmed is set if the key is pinned, or the domain publishes it.
	Confirmed bool
	// Arrived is the earliest arrival that is proven, or zero.
	Arrived time.Time
}

// Genuine checks a rejected claim's signature, since verifying may have stopped before it.
func (c *Checked) Genuine() bool {
	return c.Accepted || c.Key.Public.Fingerprint() == c.Claim.KeyFingerprint() && c.Claim.Verify(c.Key) == nil
}

// Relation is what the other claims mean for one.
type Relation struct {
	// StandIn is the index of the accepted copy that stands in for it, or its own.
	StandIn int
	// Copied is set if another claim says the same, accepted or not.
	Copied bool
	// RetractedBy is a retraction that counts, or nil.
	RetractedBy *claim.Claim
	// Warning says that it is retracted, or why a retraction does not count. It may be empty.
	Warning string
}

// Judge returns the relation of each claim.
func Judge(claims []Checked, now time.Time) []Relation {
	j := judge{claims: claims, now: now, bySigHash: map[[sha256.Size]byte]int{}}
	genuine := make([]bool, len(claims))
	for i := range claims {
		genuine[i] = claims[i].Genuine()
		if genuine[i] {
			j.add(i)
		}
	}
	families := retraction.Resolve(j.held)

	relations := make([]Relation, len(claims))
	ofFamily := make(map[*retraction.Family]Relation, len(families))
	for i := range claims {
		relations[i].StandIn = i
		if !genuine[i] {
			continue
		}
		place := j.bySigHash[claims[i].Claim.SigHash()]
		family := families[place]
		if _, done := ofFamily[family]; !done {
			ofFamily[family] = j.relate(family)
		}
		relations[i] = ofFamily[family]
		if standIn := relations[i].StandIn; standIn < 0 || standIn == j.indexes[place] {
			relations[i].StandIn = i
		}
		if flaw := j.flaw(place); flaw != "" {
			relations[i].Warning = "this retraction does not count: " + flaw
		}
	}
	return relations
}

// judge holds each genuine claim once. A place is an index of held.
type judge struct {
	claims []Checked
	now    time.Time
	held   []retraction.Held
	// indexes has the index in claims of each place.
	indexes   []int
	bySigHash map[[sha256.Size]byte]int
}

func (j *judge) add(i int) {
	c := &j.claims[i]
	hash := c.Claim.SigHash()
	if _, repeated := j.bySigHash[hash]; repeated {
		return
	}
	held := retraction.Held{
		Claim:   c.Claim,
		Arrived: c.Arrived,
		Key:     retraction.Key{Created: c.Key.Created, Ended: c.Key.Expires, Withdrawn: !c.Confirmed},
	}
	if held.Arrived.IsZero() {
		held.Arrived = j.now // all that is known
	}
	if c.keyFlaw(j.now) != "" {
		held.Key.Ended = held.Arrived // which makes it late
	}
	j.bySigHash[hash] = len(j.held)
	j.held = append(j.held, held)
	j.indexes = append(j.indexes, i)
}

const unproven = "its key has ended, and nothing proves that it arrived before"

// keyFlaw says why a claim need not be the domain's word. The reader's policy on age is no
// such reason: a claim must not come back because its retraction has grown old.
func (c *Checked) keyFlaw(now time.Time) string {
	ended := c.Key.Expires
	switch {
	case !c.Confirmed && !c.Accepted:
		return "only a registry vouches for its key"
	case ended.IsZero():
		return ""
	case !c.Arrived.IsZero() && !c.Arrived.Before(ended):
		return "it arrived after its key had ended"
	case c.Claim.Time().After(ended.Add(claim.ClockSkew)):
		return "it is dated after its key had ended"
	case c.Arrived.IsZero() && !now.Before(ended):
		return unproven
	}
	return ""
}

// flaw says why a claim that looks like a retraction takes nothing back. It is empty for any other claim.
func (j *judge) flaw(place int) string {
	c := j.held[place].Claim
	if !strings.HasSuffix(c.Type(), retraction.Suffix) {
		return ""
	}
	notice, wellFormed := retraction.Read(c)
	named, found := j.bySigHash[notice.SigHash]
	target := j.held[named].Claim
	switch {
	case !retraction.IsType(c.Domain(), c.Type()):
		return "its type is that of another domain"
	case !wellFormed:
		return "it names no claim"
	case found && !strings.EqualFold(target.Domain(), c.Domain()):
		return "it names a claim of another domain"
	case found && target.Subject() != c.Subject():
		return "it names a claim about another subject"
	case found && retraction.IsType(target.Domain(), target.Type()):
		return "it names a retraction, which is final"
	}
	return j.claims[j.indexes[place]].keyFlaw(j.now)
}

// relate returns what holds for every member. StandIn is -1 if none is accepted.
func (j *judge) relate(family *retraction.Family) Relation {
	r := Relation{StandIn: j.standIn(family), Copied: len(family.Members) > 1}
	switch {
	case family.RetractedBy >= 0:
		r.RetractedBy = j.held[family.RetractedBy].Claim
		r.Warning = "the domain retracted this claim " + describe(r.RetractedBy)
	case len(family.Retractions) > 0:
		first := family.Retractions[0]
		flaw := j.flaw(first)
		r.Warning = "a retraction " + describe(j.held[first].Claim) + " does not count: " + flaw
		if flaw == unproven {
			r.Warning = "this claim may have been retracted " + describe(j.held[first].Claim) +
				"; that retraction's key has ended, and nothing proves that it arrived before"
		}
	}
	return r
}

// standIn passes over rejected copies, and prefers a key that is the domain's for certain.
func (j *judge) standIn(family *retraction.Family) int {
	best := -1
	for _, place := range family.Members {
		i := j.indexes[place]
		if j.claims[i].Accepted && j.claims[i].Confirmed {
			return i
		}
		if j.claims[i].Accepted && best < 0 {
			best = i
		}
	}
	return best
}

func describe(c *claim.Claim) string {
	notice, _ := retraction.Read(c)
	return fmt.Sprintf("on %s (%s, reason %.200q)", c.Time().UTC().Format(time.RFC3339), c.ID(), notice.Reason)
}

// Target returns the ID of the claim that a retraction names, or "" for any other claim.
func Target(c *claim.Claim) string {
	notice, isRetraction := retraction.Read(c)
	if !isRetraction {
		return ""
	}
	return "claim_" + hex.EncodeToString(notice.SigHash[:16])
}

// Concerning returns a test for the candidates that bear on some claims: their copies and originals,
// and the retractions of all these. It checks no signature, so it only says what is worth checking.
func Concerning(claims, candidates []*claim.Claim) func(*claim.Claim) bool {
	meanings := make(map[retraction.Meaning]bool, len(claims))
	for _, c := range claims {
		meanings[retraction.MeaningOf(c)] = true
	}
	ids := map[string]bool{}
	for _, c := range slices.Concat(claims, candidates) {
		if meanings[retraction.MeaningOf(c)] {
			ids[c.ID()] = true
		}
	}
	return func(c *claim.Claim) bool { return meanings[retraction.MeaningOf(c)] || ids[Target(c)] }
}
