package signer

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/system/pause"
	"github.com/mir-keyd/mir-keyd/registry"
)

const (
	maxBatch      = 500
	maxBatchBytes = 4 << 20
	// A registry without a batch route is asked again now and then, as it may be upgraded.
	singlesPeriod = 10 * time.Minute
)

// remote is another registry, and what has been learnt about its limits.
type remote struct {
	client *client.Client
	route  *config.Route
	// batchSize only shrinks, each time that the registry finds a batch too large.
	batchSize int
	// singlesUntil is when to try the batch route again.
	singlesUntil time.Time
}

// send returns an answer for each of the first few records: nil if it was delivered
// or is not wanted, or else the refusal. An error says why it got no further.
func (r *remote) send(
	ctx context.Context, records []registry.Record, wants func(*registry.Record) bool,
) ([]*client.Error, error) {
	var claims [][]byte
	var positions []int // of each claim in records
	size := 0
	covered := 0 // the records that this batch accounts for, wanted or not
	for i := range records {
		if len(claims) == r.batchSize || size > maxBatchBytes {
			break
		}
		covered++
		if wants(&records[i]) {
			claims = append(claims, records[i].Claim)
			positions = append(positions, i)
			size += len(records[i].Claim)
		}
	}

	refusals, err := r.submit(ctx, claims)
	if len(refusals) < len(claims) {
		// A nil answer means "delivered", so the answers must end before the first claim that got none.
		covered = positions[len(refusals)]
	}

	answers := make([]*client.Error, covered)
	for n, refusal := range refusals {
		if refusal != nil && !isDuplicate(refusal) {
			answers[positions[n]] = refusal
		}
	}
	return answers, r.route.Explain(err)
}

// isDuplicate recognises the error with which some registries answer a claim that they have.
func isDuplicate(e *client.Error) bool {
	return e.Status == http.StatusConflict && strings.Contains(e.Code, "DUPLICATE")
}

// submit returns a refusal, or nil, for each of the first few claims. It returns
// none and no error if the caller should try again with a smaller batch.
func (r *remote) submit(ctx context.Context, claims [][]byte) (refusals []*client.Error, err error) {
	if len(claims) == 0 || time.Now().Before(r.singlesUntil) {
		return r.submitSingly(ctx, claims)
	}
	results, err := r.client.SubmitBatch(ctx, claims)

	// The refusal of a whole batch is never a verdict on its claims. They are offered
	// again: in halves while that may help, and otherwise one by one.
	status := statusOf(err)
	tooLarge := status == http.StatusRequestEntityTooLarge
	switch {
	case tooLarge && len(claims) > 1:
		r.batchSize = len(claims) / 2
		return nil, nil
	case tooLarge || meansNoBatchRoute(status):
		r.singlesUntil = time.Now().Add(singlesPeriod)
		return r.submitSingly(ctx, claims)
	}

	for _, result := range results {
		refusals = append(refusals, result.Err)
	}
	return refusals, err
}

func meansNoBatchRoute(status int) bool {
	switch status {
	case http.StatusBadRequest, http.StatusNotFound, http.StatusMethodNotAllowed, http.StatusNotImplemented:
		return true
	}
	return false
}

// submitSingly stops at the first failure that is not a verdict on the claim.
func (r *remote) submitSingly(ctx context.Context, claims [][]byte) (refusals []*client.Error, err error) {
	for _, text := range claims {
		_, err := r.client.Submit(ctx, text)
		refusal, _ := errors.AsType[*client.Error](err)
		isVerdict := refusal != nil && isAboutTheClaim(refusal)
		if err != nil && !isVerdict {
			return refusals, err
		}
		refusals = append(refusals, refusal)
	}
	return refusals, nil
}

// isAboutTheClaim tells a verdict from a wrong address, a bad token or an outage,
// which must hold the cursor instead of setting every claim aside.
func isAboutTheClaim(e *client.Error) bool {
	switch e.Status {
	case http.StatusRequestEntityTooLarge:
		return true
	case http.StatusBadRequest, http.StatusForbidden, http.StatusConflict, http.StatusGone,
		http.StatusUnprocessableEntity:
		return e.Code != "" // without a code, it may come from a proxy
	}
	return e.Code == string(claim.KeyNotFound) || e.Code == "KEY_LOOKUP_FAILED"
}

func statusOf(err error) int {
	if answer, ok := errors.AsType[*client.Error](err); ok {
		return answer.Status
	}
	return 0
}

func isRateLimit(err error) bool { return statusOf(err) == http.StatusTooManyRequests }

func retryAfter(err error) time.Duration {
	if answer, ok := errors.AsType[*client.Error](err); ok {
		return pause.RetryAfter(answer.RetryAfter)
	}
	return 0
}
