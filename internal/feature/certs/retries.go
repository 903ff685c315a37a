package certs

import (
	"errors"
	"net/http"
	"regexp"
	"time"

	"github.com/mholt/acmez/v3/acme"

	"github.com/mir-keyd/mir-keyd/internal/system/pause"
)

// An outage of the CA or of the database uses up none of the CA's allowances, so the next try comes soon.
const (
	firstOutageWait = time.Second
	maxOutageWait   = 5 * time.Minute
)

// refusalWaits follow tries that the CA counts. Let's Encrypt allows a name five failed validations an hour.
var refusalWaits = []time.Duration{30 * time.Second, 2 * time.Minute, 8 * time.Minute, 32 * time.Minute, time.Hour}

// retries is one name's failures since it last had a certificate.
type retries struct {
	next              time.Time
	outages, refusals int
	logged            map[string]bool
}

// retryAfter finds the end of a rate limit in the CA's message, since certmagic does not pass on the header.
var retryAfter = regexp.MustCompile(`retry after (\d{4}-\d\d-\d\d)[ T](\d\d:\d\d:\d\d)`)

func (r *retries) failed(err error, now time.Time) {
	if !isCounted(err) {
		r.outages++
		r.next = now.Add(pause.Backoff(r.outages, firstOutageWait, maxOutageWait))
		return
	}
	r.next = now.Add(refusalWaits[min(r.refusals, len(refusalWaits)-1)])
	r.refusals++
	if match := retryAfter.FindStringSubmatch(err.Error()); match != nil {
		end, _ := time.Parse(time.DateTime, match[1]+" "+match[2]) // zero if it is no date
		if end.After(r.next) {
			r.next = end
		}
	}
}

// countedSteps matches failures that have no type: a bare refusal, an order whose challenge could not be set up,
// and a certificate that was issued but not stored.
var countedSteps = regexp.MustCompile(`HTTP 4\d\d|presenting for challenge|waiting for solver|saving assets`)

// isCounted reports whether a failed try may count against the CA's rate limits.
func isCounted(err error) bool {
	if problem, ok := errors.AsType[acme.Problem](err); ok {
		return problem.Status < http.StatusInternalServerError && problem.Type != acme.ProblemTypeServerInternal
	}
	return countedSteps.MatchString(err.Error())
}

// passingDetails matches what differs between tries: URLs of orders, IDs, times and ports.
var passingDetails = regexp.MustCompile(`https?://\S+|[\w-]*\d[\w-]*|\bmir-[a-z]{12}\b`)

// isNews reports whether err is the first of its kind.
func (r *retries) isNews(err error) bool {
	kind := passingDetails.ReplaceAllString(err.Error(), "")
	if problem, ok := errors.AsType[acme.Problem](err); ok {
		kind = problem.Type
	}
	if r.logged[kind] {
		return false
	}
	if r.logged == nil {
		r.logged = map[string]bool{}
	}
	r.logged[kind] = true
	return true
}
