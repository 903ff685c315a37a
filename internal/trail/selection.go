package trail

import (
	"slices"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
)

// Selection is the claims that meet all of its conditions. Within a list, any value will do.
// All text is in lower case.
type Selection struct {
	// IDs is sorted.
	IDs                            []string
	Domains, Subjects, Types, Keys []string
	// Askers and Except hold what [Asker.Original] gives.
	Askers, Except []Asker
	// Dated goes by a claim's timestamp, which its asker chose, and Arrived by when it was stored.
	Dated, Arrived Period
	// Last is the end of the ledger when the selection was made. What is stored later is no part of it.
	Last int64
}

// Period includes Since but not Before. A nil end is open.
type Period struct{ Since, Before *time.Time }

// Has reports whether t is in the period.
func (p Period) Has(t time.Time) bool {
	return (p.Since == nil || !t.Before(*p.Since)) && (p.Before == nil || t.Before(*p.Before))
}

// IsEmpty reports whether there is no condition. Such a selection holds no claim.
func (s *Selection) IsEmpty() bool {
	values := len(s.IDs) + len(s.Domains) + len(s.Subjects) + len(s.Types) + len(s.Keys) + len(s.Askers) + len(s.Except)
	return values == 0 && s.Dated == Period{} && s.Arrived == Period{}
}

// Stored is a claim with what the ledger adds.
type Stored struct {
	Claim   *claim.Claim
	Seq     int64
	Arrived time.Time
	Asker   Asker
}

// Has reports whether a claim is selected.
func (s *Selection) Has(stored Stored) bool {
	c := stored.Claim
	if len(s.IDs) > 0 {
		if _, named := slices.BinarySearch(s.IDs, c.ID()); !named {
			return false
		}
	}
	return !s.IsEmpty() &&
		stored.Seq <= s.Last && // a claim's kin may be later
		allows(s.Domains, strings.ToLower(c.Domain())) &&
		allows(s.Subjects, c.Subject()) &&
		allows(s.Types, strings.ToLower(c.Type())) &&
		allows(s.Keys, c.KeyFingerprint()) &&
		allows(s.Askers, stored.Asker.Original()) &&
		!s.Excludes(stored.Asker) &&
		s.Dated.Has(c.Time()) &&
		s.Arrived.Has(stored.Arrived)
}

// Excludes reports whether an asker is ruled out by name.
func (s *Selection) Excludes(asker Asker) bool { return slices.Contains(s.Except, asker.Original()) }

func allows[T comparable](list []T, value T) bool {
	return len(list) == 0 || slices.Contains(list, value)
}
