package retraction

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"slices"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
)

// Key is what is known of a signing key. A time is zero if there is none, or it is unknown.
type Key struct {
	Created time.Time
	// Ended is when it expired or was withdrawn, whichever was first.
	Ended time.Time
	// Withdrawn is set once its domain no longer publishes it.
	Withdrawn bool
}

// Held is a claim whose signature is genuine.
type Held struct {
	Claim *claim.Claim
	// Arrived is when a registry stored it, or zero if that is unknown.
	Arrived time.Time
	Key     Key
}

// Late reports whether it arrived after its key had ended, so that a thief may have made it.
func (h *Held) Late() bool { return !h.Key.Ended.IsZero() && !h.Arrived.Before(h.Key.Ended) }

// Sound reports whether nothing about its key gives cause to sign it again.
func (h *Held) Sound() bool { return !h.Late() && !h.Key.Withdrawn }

// Meaning is the same for an original and its copies: all of a claim but its key and signature.
type Meaning struct {
	domain, claimType, subject, metadata string
	instant                              time.Time
}

// MeaningOf returns what a claim says.
func MeaningOf(c *claim.Claim) Meaning {
	return Meaning{
		domain:    strings.ToLower(c.Domain()),
		claimType: strings.ToLower(c.Type()),
		subject:   c.Subject(),
		metadata:  string(c.Metadata()),
		instant:   c.Time().UTC(),
	}
}

// Family is the claims of one meaning. They count as one, and to retract any is to retract all.
type Family struct {
	// Members are indexes. The first stands in for the rest.
	Members []int
	// Retractions are the indexes of those that name a member, earliest first, whether they count or not.
	Retractions []int
	// RetractedBy is the index of the first that counts, or -1.
	RetractedBy int
}

// Resolve returns the family of each claim, among those given. No claim may be given twice.
//
// A retraction counts if it has the domain and subject of the claim that it names, and is not [Held.Late].
// It is final: one that names another retraction has no effect.
func Resolve(held []Held) []*Family {
	families := make([]*Family, len(held))
	byMeaning := make(map[Meaning]*Family, len(held))
	var retractions []int
	for i := range held {
		c := held[i].Claim
		meaning := MeaningOf(c)
		if byMeaning[meaning] == nil {
			byMeaning[meaning] = &Family{RetractedBy: -1}
		}
		families[i] = byMeaning[meaning]
		families[i].Members = append(families[i].Members, i)
		if IsType(c.Domain(), c.Type()) {
			retractions = append(retractions, i)
		}
	}
	for _, family := range byMeaning {
		slices.SortFunc(family.Members, func(a, b int) int { return compareCopies(&held[a], &held[b]) })
	}
	if len(retractions) > 0 {
		applyRetractions(held, families, retractions)
	}
	return families
}

func applyRetractions(held []Held, families []*Family, retractions []int) {
	bySigHash := make(map[[sha256.Size]byte]int, len(held))
	for i := range held {
		bySigHash[held[i].Claim.SigHash()] = i
	}
	slices.SortStableFunc(retractions, func(a, b int) int { return held[a].Arrived.Compare(held[b].Arrived) })

	for _, i := range retractions {
		notice, wellFormed := Read(held[i].Claim)
		target, found := bySigHash[notice.SigHash]
		if !wellFormed || !found || !mayRetract(held[i].Claim, held[target].Claim) {
			continue
		}
		family := families[target]
		family.Retractions = append(family.Retractions, i)
		if family.RetractedBy < 0 && !held[i].Late() {
			family.RetractedBy = i
		}
	}
}

func mayRetract(retraction, target *claim.Claim) bool {
	return strings.EqualFold(retraction.Domain(), target.Domain()) &&
		retraction.Subject() == target.Subject() &&
		!IsType(target.Domain(), target.Type())
}

// compareCopies puts the one with the best key first. Order of arrival only breaks ties, since registries differ in it.
func compareCopies(a, b *Held) int {
	hashA := a.Claim.SigHash()
	hashB := b.Claim.SigHash()
	return cmp.Or(
		trueFirst(a.Sound(), b.Sound()),
		trueFirst(a.Key.Ended.IsZero(), b.Key.Ended.IsZero()),
		b.Key.Ended.Compare(a.Key.Ended),
		b.Key.Created.Compare(a.Key.Created),
		b.Arrived.Compare(a.Arrived),
		bytes.Compare(hashA[:], hashB[:]),
	)
}

func trueFirst(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}
