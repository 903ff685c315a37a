package client

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/protocol/relation"
	"github.com/mir-keyd/mir-keyd/internal/protocol/retraction"
)

// This file fetches what a listing leaves out, but its claims depend on: their retractions and copies.

// fetchRelated asks each registry about the claims that any of them listed, since one may have
// a retraction without its claim. Only what bears on those is kept and proven.
func (m *merger) fetchRelated(ctx context.Context, queries []Query) {
	var listed, fetched []*claim.Claim
	for _, v := range m.visits {
		listed = append(listed, claimsOf(v.held)...)
	}
	asks := retractionQueries(listed, queries[0].Subject != "")
	inParallel(m.visits, func(v *visit) {
		if v.Answered {
			v.seek(ctx, queries, asks)
		}
	})

	for _, v := range m.visits {
		fetched = append(fetched, claimsOf(v.related)...)
	}
	if len(fetched) == 0 {
		return
	}
	concerns := relation.Concerning(listed, fetched)
	inParallel(m.visits, func(v *visit) {
		v.related = slices.DeleteFunc(v.related, func(h *holding) bool { return !concerns(h.claim) })
		v.checkProofs(ctx, v.related)
	})
}

func claimsOf(held []*holding) []*claim.Claim {
	claims := make([]*claim.Claim, len(held))
	for i, h := range held {
		claims[i] = h.claim
	}
	return claims
}

// retractionQueries covers the retractions of some claims: by subject where those were given
// or are few, and otherwise by domain.
func retractionQueries(claims []*claim.Claim, bySubject bool) (asks []Query) {
	subjects := map[string]map[string]bool{}
	for _, c := range claims {
		if retraction.IsType(c.Domain(), c.Type()) {
			continue
		}
		domain := strings.ToLower(c.Domain())
		if subjects[domain] == nil {
			subjects[domain] = map[string]bool{}
		}
		subjects[domain][c.Subject()] = true
	}

	const fewSubjects = 3
	for _, domain := range slices.Sorted(maps.Keys(subjects)) {
		ask := Query{Domain: domain, Type: retraction.Type(domain)}
		if !bySubject && len(subjects[domain]) > fewSubjects {
			asks = append(asks, ask)
			continue
		}
		for _, subject := range slices.Sorted(maps.Keys(subjects[domain])) {
			ask.Subject = subject
			asks = append(asks, ask)
		}
	}
	return asks
}

// covers reports whether a whole listing of q holds all that ask would give.
func (q Query) covers(ask Query) bool {
	return q.Type == "" && q.After.IsZero() && q.Before.IsZero() &&
		(q.Subject == "" || q.Subject == ask.Subject) &&
		(q.Domain == "" || q.Domain == ask.Domain)
}

// sparePages is how many pages of retractions are read, beyond one for each subject.
// It leaves most of a public rate limit to the listing itself.
const sparePages = 15

var errTooManyRetractions = errors.New("there are too many to ask for")

// seek reads retractions directly, and then whatever else standing points to.
func (v *visit) seek(ctx context.Context, queries, asks []Query) {
	asks = slices.DeleteFunc(slices.Clone(asks), func(ask Query) bool {
		return v.complete && slices.ContainsFunc(queries, func(q Query) bool { return q.covers(ask) })
	})
	err := v.listRetractions(ctx, asks, len(queries)+sparePages)
	if err != nil && !errors.Is(err, errTooManyRetractions) && isOutage(err) {
		v.giveUp(err) // or its claims would pass for not retracted
		return
	}
	if err != nil {
		v.warn(Incomplete, "", "its retractions were not all read, so it could hide one: %v; look up by subject", err)
	}

	err = v.fetch(ctx, v.pointers())
	if err == nil { // the limit may have parted a copy from the original that was retracted
		err = v.fetch(ctx, v.targets())
	}
	if isOutage(err) {
		v.giveUp(err)
	}
}

func (v *visit) listRetractions(ctx context.Context, asks []Query, pages int) error {
	// A page that has more goes to the back, so that one busy domain does not use up the others' share.
	for ; len(asks) > 0; pages-- {
		if pages == 0 {
			return errTooManyRetractions
		}
		ask := asks[0]
		asks = asks[1:]
		page, err := v.client.Page(ctx, ask)
		if err != nil {
			return err
		}
		for _, record := range page.Records {
			v.addRelated(v.read(record, ask))
		}
		if page.Pagination.HasMore {
			ask.Cursor = page.Pagination.Cursor
			asks = append(asks, ask)
		}
	}
	return nil
}

// pointers returns the IDs of the retractions and copies that standing names.
func (v *visit) pointers() (ids []string) {
	for _, h := range v.held {
		if h.standing != nil && h.standing.Retracted != nil {
			ids = append(ids, h.standing.Retracted.ClaimID)
		}
		if h.standing != nil && h.standing.SupersededBy != nil {
			ids = append(ids, *h.standing.SupersededBy)
		}
	}
	return ids
}

// targets returns the IDs that retractions name, for the subjects at which a listing was cut.
func (v *visit) targets() (ids []string) {
	for _, h := range slices.Concat(v.held, v.related) {
		if id := relation.Target(h.claim); id != "" && v.cutSubjects[h.claim.Subject()] {
			ids = append(ids, id)
		}
	}
	return ids
}

// fetch gets the claims that the registry has not given yet.
func (v *visit) fetch(ctx context.Context, ids []string) error {
	given := map[string]bool{}
	for _, h := range slices.Concat(v.held, v.related) {
		given[h.ClaimID] = true
	}
	slices.Sort(ids)
	ids = slices.DeleteFunc(slices.Compact(ids), func(id string) bool { return given[id] })
	results, err := v.client.GetBatch(ctx, ids)
	for _, result := range results {
		if result.Err == nil {
			v.addRelated(v.read(result.Value, Query{}))
		}
	}
	return err
}

func (v *visit) addRelated(h *holding) {
	if h != nil && v.isNew(h) {
		v.related = append(v.related, h)
	}
}
