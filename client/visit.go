package client

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/mir-keyd/mir-keyd/claim"
)

// visit is one registry's part in a lookup.
type visit struct {
	Report
	client *Client
	hints  []hint
	// head is the largest tree that the registry has shown so far.
	head              tlog.Tree
	sizeBeforeListing int64
	held              []*holding
	// related are retractions and copies that it gave when asked, but did not list.
	related []*holding
	// given has the text of every claim in held and related.
	given map[string]bool
	// cutSubjects are those of the claims that share the date at which the limit cut a listing.
	cutSubjects map[string]bool
	// complete is set if held is all that the registry lists.
	complete bool
	// vouched remembers its answers about keys.
	vouched map[keyName]bool
}

type hint struct {
	Count            int    `json:"count"`
	NewestIngestedAt string `json:"newestIngestedAt"`
}

// holding is one record of one registry.
type holding struct {
	Record
	claim    *claim.Claim
	visit    *visit
	proof    *Proof
	standing *Standing
	// blamed is set once a fault names it, so that none names it twice.
	blamed bool
	// listed is set if it answers the search itself.
	listed bool
	// unverified is set if it is rejected, through no fault of the registry.
	unverified bool
}

func (v *visit) fault(kind Kind, claimID, format string, args ...any) {
	v.Faults = append(v.Faults, Remark{Kind: kind, ClaimID: claimID, Message: fmt.Sprintf(format, args...)})
}

func (v *visit) warn(kind Kind, claimID, format string, args ...any) {
	v.Warnings = append(v.Warnings, Remark{Kind: kind, ClaimID: claimID, Message: fmt.Sprintf(format, args...)})
}

func (h *holding) blame(kind Kind, format string, args ...any) {
	if !h.blamed {
		h.blamed = true
		h.visit.fault(kind, h.ClaimID, format, args...)
	}
}

// giveUp drops all that the registry has said but its faults and warnings.
func (v *visit) giveUp(err error) {
	v.Answered = false
	v.Log = nil
	v.held = nil
	v.related = nil
	v.complete = false
	v.warn(Unreachable, "", "%v", err)
}

// isOutage tells a registry that is down or busy from one that refuses. Nothing is
// taken from it, so a dishonest one gains nothing by pretending.
func isOutage(err error) bool {
	answer, answered := errors.AsType[*Error](err)
	return err != nil && !errors.Is(err, errNotTheAPI) && (!answered || answer.Temporary())
}

// lacksRoute tells a simpler registry from one that is down.
func lacksRoute(err error) bool {
	return hasStatus(err, http.StatusNotFound, http.StatusMethodNotAllowed, http.StatusNotImplemented)
}

// notServed is lacksRoute, or a site that answers every path with its own page.
func notServed(err error) bool { return lacksRoute(err) || errors.Is(err, errNotTheAPI) }

func (v *visit) askHint(ctx context.Context, q Query) (hint, error) {
	return call[hint](ctx, v.client, "/v1/hints?"+q.filter().Encode(), nil)
}

func (v *visit) askHints(ctx context.Context, queries []Query) {
	for _, q := range queries {
		h, err := v.askHint(ctx, q)
		if err != nil && !notServed(err) {
			v.giveUp(err)
			return
		}
		v.hints = append(v.hints, h)
	}
}

func (v *visit) freshness() (newest time.Time) {
	for _, h := range v.hints {
		if at, _ := claim.ParseTime(h.NewestIngestedAt); at.After(newest) {
			newest = at
		}
	}
	return newest
}

func matches(q Query, c *claim.Claim) bool {
	return (q.Subject == "" || q.Subject == c.Subject()) &&
		(q.Domain == "" || strings.EqualFold(q.Domain, c.Domain())) &&
		(q.Type == "" || strings.EqualFold(q.Type, c.Type())) &&
		(q.After.IsZero() || c.Time().After(q.After)) &&
		(q.Before.IsZero() || c.Time().Before(q.Before))
}

// read returns nil for a record that is no answer to q.
func (v *visit) read(record Record, q Query) *holding {
	switch c, err := claim.Parse(record.Claim); {
	case err != nil:
		v.fault(Altered, record.ClaimID, "it serves a malformed claim: %v", err)
	case !matches(q, c):
		v.fault(Unrelated, record.ClaimID, "it serves a claim that does not match the query")
	default:
		return &holding{Record: record, claim: c, visit: v}
	}
	return nil
}

// noteCut relies on the order of a listing: copies have one date, so only the last date's can be parted.
func (v *visit) noteCut() {
	for _, h := range slices.Backward(v.held) {
		if !h.claim.Time().Equal(v.held[len(v.held)-1].claim.Time()) {
			return
		}
		v.cutSubjects[h.claim.Subject()] = true
	}
}

// list reads one query's claims, and reports whether it got them all.
func (v *visit) list(ctx context.Context, q Query, hinted hint, limit int) (bool, error) {
	listed := 0
	before := len(v.held)
	for record, err := range v.client.Claims(ctx, q) {
		if err != nil {
			return false, err
		}
		listed++
		if listed > limit {
			v.warn(Incomplete, "", "it has more than %d claims; only the newest were read", limit)
			v.noteCut()
			return false, nil
		}
		if h := v.read(record, q); h != nil && v.isNew(h) {
			h.listed = true
			v.held = append(v.held, h)
		}
	}

	seen := len(v.held) - before
	unbounded := q.After.IsZero() && q.Before.IsZero() // a hint counts claims of any time
	if unbounded && seen < hinted.Count && len(v.Faults) == 0 {
		// Only an erasure since the hint could explain it; so ask once more.
		again, err := v.askHint(ctx, q)
		if count := min(hinted.Count, again.Count); err == nil && seen < count {
			v.fault(Omitted, "", "it counts %d claims, but lists %d", count, seen)
		}
	}
	return true, nil
}

// isNew is true once for each claim.
func (v *visit) isNew(h *holding) bool {
	text := string(h.claim.JSON())
	repeated := v.given[text]
	v.given[text] = true
	return !repeated
}

func claimIDs(held []*holding) []string {
	ids := make([]string, len(held))
	for i, h := range held {
		ids[i] = h.ClaimID
	}
	return ids
}

func (v *visit) run(ctx context.Context, known map[string]Log, queries []Query, limit int) {
	if err := v.openLog(ctx, known); err != nil {
		v.giveUp(err)
	}
	if !v.Answered {
		return
	}

	v.complete = true
	v.sizeBeforeListing = v.head.N
	for i, q := range queries {
		whole, err := v.list(ctx, q, v.hints[i], limit)
		v.complete = v.complete && whole
		if err != nil {
			if notServed(err) {
				v.Warnings = nil
				err = errors.New("there is no registry at this address; give it without /v1")
			}
			v.giveUp(err)
			return
		}
	}

	v.checkProofs(ctx, v.held)
	standings, _ := v.client.Standings(ctx, claimIDs(v.held)) // not every registry has them
	for i, standing := range standings {
		if standing.Err == nil {
			v.held[i].standing = &standing.Value
		}
	}
}

// keyOwners asks which domains the registry has seen publish a key.
func (v *visit) keyOwners(ctx context.Context, fingerprint string) ([]DomainKey, error) {
	answer, err := call[struct {
		Domains []DomainKey `json:"domains"`
	}](ctx, v.client, "/v1/keys/"+url.PathEscape(fingerprint), nil)
	if lacksRoute(err) && v.Log != nil { // one that has a log has a key history too
		return nil, nil
	}
	const maxOwners = 100 // each costs a lookup
	owners := slices.DeleteFunc(answer.Domains, func(k DomainKey) bool {
		return k.Public.Fingerprint() != fingerprint || !claim.ValidDomain(k.Domain)
	})
	return owners[:min(len(owners), maxOwners)], err
}
