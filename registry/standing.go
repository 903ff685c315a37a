package registry

import (
	"context"
	"net/http"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
)

// Standing relates a claim's arrival to the life of its key. A thief can backdate
// a claim, but not its arrival.
type Standing struct {
	ClaimID        string      `json:"claimId"`
	Domain         string      `json:"domain"`
	KeyFingerprint string      `json:"keyFingerprint"`
	IngestedAt     string      `json:"ingestedAt"`
	Standing       KeyStanding `json:"standing"`
	// EndedAt is when the key expired or was found gone, whichever was first.
	EndedAt *time.Time `json:"endedAt"`
	// IngestedBefore is whether the claim arrived before EndedAt.
	IngestedBefore *bool `json:"ingestedBefore"`
	// Certain is false if it arrived after the key was last seen, and before it was found gone.
	Certain   bool       `json:"certain"`
	CheckedAt *time.Time `json:"checkedAt"`
	Message   string     `json:"message"`
	Relation
}

// AppendJSON appends the standing as the API shows it.
func (s Standing) AppendJSON(out []byte) []byte { return append(out, httpapi.Marshal(s)...) }

// refreshBudget is how long standing waits for a domain before it answers from memory.
const refreshBudget = 3 * time.Second

// refreshKeys looks up, and notes, whatever the cache no longer vouches for.
func (s *Service) refreshKeys(ctx context.Context, claims []*claim.Claim) {
	ctx, cancel := context.WithTimeout(ctx, refreshBudget)
	defer cancel()
	eachDomain(claims, func(indexes []int) {
		for _, i := range indexes {
			s.verdict(ctx, s.admitting, claims[i])
		}
	})
}

// Standings returns today's standing for each record that is not nil.
func (s *Service) Standings(ctx context.Context, records ...*Record) (_ []Standing, err error) {
	claims := make([]*claim.Claim, len(records))
	for i, record := range records {
		if record != nil {
			claims[i], err = claim.Parse(record.Claim)
			if err != nil {
				return nil, err
			}
		}
	}
	s.refreshKeys(ctx, claims)

	standings := make([]Standing, len(records))
	histories := map[string]History{}
	for i, record := range records {
		if record == nil {
			continue
		}
		history, read := histories[record.Domain]
		if !read {
			history, err = s.History(ctx, record.Domain)
			if err != nil && httpapi.Public(err).Status != http.StatusNotFound {
				return nil, err
			}
			histories[record.Domain] = history
		}
		standings[i] = standingOf(record, claims[i].KeyFingerprint(), history)
	}

	relations, err := s.Relations(ctx, records...) // last, when the key history is up to date
	for i, relation := range relations {
		standings[i].Relation = relation
	}
	return standings, err
}

func standingOf(record *Record, fingerprint string, history History) Standing {
	s := Standing{
		ClaimID:        record.ID(),
		Domain:         record.Domain,
		KeyFingerprint: fingerprint,
		IngestedAt:     record.IngestedAt.Format(ingestedLayout),
		Standing:       Unknown,
		CheckedAt:      httpapi.OrNull(history.CheckedAt),
		Message:        "The registry has no record of this claim's key.",
	}
	i := slices.IndexFunc(history.Keys, func(k SeenKey) bool { return k.Fingerprint == fingerprint })
	if i < 0 {
		return s
	}

	key := history.Keys[i]
	s.Standing = key.Standing
	s.Certain = true
	if key.Standing == Published {
		s.Message = "The domain still publishes this claim's key."
		return s
	}

	ended := "expired"
	s.EndedAt = key.Expires
	withdrawnFirst := key.Expires == nil || (key.WithdrawnAt != nil && key.WithdrawnAt.Before(*key.Expires))
	if withdrawnFirst {
		ended = "was withdrawn"
		s.EndedAt = key.WithdrawnAt
	}
	arrivedBefore := record.IngestedAt.Before(*s.EndedAt)
	s.IngestedBefore = &arrivedBefore

	// A key is withdrawn at some time between the last lookup that saw it and the first
	// that did not. A claim that arrived in that gap is never vouched for as certain.
	arrivedInGap := key.Standing == Withdrawn && record.IngestedAt.After(key.LastSeen)
	switch {
	case !arrivedBefore:
		s.Message = "The claim arrived after its key " + ended + ". Whoever holds that key could have backdated it."
	case arrivedInGap:
		s.Certain = false
		s.Message = "The claim arrived before its key was found withdrawn, but after the key was last seen."
	default:
		s.Message = "The claim arrived before its key " + ended + "."
	}
	return s
}

func (s *Service) getStanding(w http.ResponseWriter, r *http.Request) error {
	return answerOne(s, w, r, s.Standings)
}

func (s *Service) getStandings(w http.ResponseWriter, r *http.Request) error {
	return answerEach(s, w, r, s.Standings)
}
