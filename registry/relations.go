package registry

import (
	"context"
	"strconv"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/protocol/retraction"
	"github.com/mir-keyd/mir-keyd/internal/runs"
)

// Relation is what other claims of its domain have made of a claim.
type Relation struct {
	// Retracted is nil unless the domain has taken the claim back.
	Retracted *Retracted `json:"retracted"`
	// SupersededBy is the ID of a copy that stands in for the claim, or nil.
	SupersededBy *string `json:"supersededBy"`
}

// Retracted is the retraction of a claim.
type Retracted struct {
	ClaimID string `json:"claimId"`
	Reason  string `json:"reason"`
	// At is the retraction's timestamp.
	At time.Time `json:"at"`
}

// Relation returns that of the claim at an index.
func (k *Kin) Relation(i int) (r Relation) {
	family := k.Families[i]
	if first := family.Members[0]; first != i {
		r.SupersededBy = new(k.Records[first].ID())
	}
	if family.RetractedBy >= 0 {
		by := k.Held[family.RetractedBy].Claim
		notice, _ := retraction.Read(by) // or it would not count
		r.Retracted = &Retracted{ClaimID: by.ID(), Reason: notice.Reason, At: by.Time().UTC()}
	}
	return r
}

// Relations returns the relation of each record that is not nil. It goes by the key history, and asks no domain.
func (s *Service) Relations(ctx context.Context, records ...*Record) ([]Relation, error) {
	ctx, cancel := context.WithTimeout(ctx, queryTimeout)
	defer cancel()
	last, err := s.Ledger.lastShown(ctx)
	if err != nil {
		return nil, err
	}
	var distinct []Record
	indexes := map[int64]int{}
	for _, record := range records {
		if record == nil {
			continue
		}
		if _, listed := indexes[record.Seq]; !listed {
			indexes[record.Seq] = len(distinct)
			distinct = append(distinct, *record)
		}
	}
	kin, err := s.Ledger.kinUpTo(ctx, distinct, last)
	if err != nil {
		return nil, err
	}

	relations := make([]Relation, len(records))
	for i, record := range records {
		if record != nil {
			relations[i] = kin.Relation(indexes[record.Seq])
		}
	}
	return relations, nil
}

// warnIfRetracted returns the warnings about a genuine claim, which need not be stored here.
func (s *Service) warnIfRetracted(ctx context.Context, c *claim.Claim) []string {
	retracted, err := s.retractionOf(ctx, c)
	switch {
	case err != nil: // the verdict itself needs no database
		return []string{"whether it was retracted could not be looked up"}
	case retracted == nil:
		return nil
	}
	return []string{"its domain retracted it with " + retracted.ClaimID + ": " + strconv.Quote(retracted.Reason)}
}

// oneRetractionAbout returns a retraction, if there is any, with a claim's domain and subject.
func (l *Ledger) oneRetractionAbout(ctx context.Context, c *claim.Claim) ([]runs.Entry, error) {
	part := upTo(allShown)
	var err error
	part.Groups, err = streamsWhere(ctx, l.db, "domain = ? AND type = ?",
		strings.ToLower(c.Domain()), retraction.Type(c.Domain()))
	if err != nil || len(part.Groups) == 0 {
		return nil, err
	}
	list, err := l.listOf(ctx, c.Subject())
	if err != nil {
		return nil, err
	}
	return list.First(ctx, part, 1)
}

func (s *Service) retractionOf(ctx context.Context, c *claim.Claim) (*Retracted, error) {
	some, err := s.Ledger.oneRetractionAbout(ctx, c)
	if err != nil || len(some) == 0 {
		return nil, err
	}
	stored, err := s.Ledger.lookUpShown(ctx, c.ID())
	if err != nil {
		return nil, err
	}
	record := stored[0]
	if servable(record) != nil {
		record = newRecord(c, c.JSON(), s.Ledger.now())
	}
	relations, err := s.Relations(ctx, record)
	if err != nil {
		return nil, err
	}
	return relations[0].Retracted, nil
}
