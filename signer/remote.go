package signer

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/client"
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
	client       *client.Client
	batchSize    int
	singlesUntil time.Time
}

// send returns an answer for each of the first few records: nil if it was delivered
// or is not wanted, or else the refusal. An error says why it got no further.
func (r *remote) send(ctx context.Context, records []registry.Record, wants func(*registry.Record) bool) ([]*client.Error, error) {
	var claims [][]byte
	var positions []int
	for size, i := 0, 0; i < len(records); i++ {
		if len(claims) == r.batchSize || size > maxBatchBytes {
			records = records[:i]
		} else if wants(&records[i]) {
			claims, positions, size = append(claims, records[i].Claim), append(positions, i), size+len(records[i].Claim)
		}
	}
	refusals, err := r.submit(ctx, claims)
	answers := make([]*client.Error, len(records))
	for n, refusal := range refusals {
		// Some registries answer a claim that they have with an error.
		if refusal != nil && (refusal.Status != http.StatusConflict || !strings.Contains(refusal.Code, "DUPLICATE")) {
			answers[positions[n]] = refusal
		}
	}
	if len(refusals) < len(claims) {
		answers = answers[:positions[len(refusals)]]
	}
	return answers, err
}

func (r *remote) submit(ctx context.Context, claims [][]byte) (refusals []*client.Error, err error) {
	if len(claims) == 0 || time.Now().Before(r.singlesUntil) {
		return r.submitSingly(ctx, claims)
	}
	results, err := r.client.SubmitBatch(ctx, claims)
	switch status := statusOf(err); {
	case status == http.StatusRequestEntityTooLarge && len(claims) > 1:
		r.batchSize = len(claims) / 2
		return nil, nil
	case slices.Contains([]int{http.StatusBadRequest, http.StatusNotFound, http.StatusMethodNotAllowed, http.StatusRequestEntityTooLarge, http.StatusNotImplemented}, status):
		r.singlesUntil = time.Now().Add(singlesPeriod)
		return r.submitSingly(ctx, claims)
	}
	for _, result := range results {
		refusals = append(refusals, result.Err)
	}
	return refusals, err
}

func (r *remote) submitSingly(ctx context.Context, claims [][]byte) (refusals []*client.Error, err error) {
	for _, text := range claims {
		_, err := r.client.Submit(ctx, text)
		refusal, _ := errors.AsType[*client.Error](err)
		if err != nil && (refusal == nil || !isAboutTheClaim(refusal)) {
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
	case http.StatusBadRequest, http.StatusForbidden, http.StatusConflict, http.StatusGone, http.StatusUnprocessableEntity:
		return e.Code != ""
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
		return min(answer.RetryAfter, maxRetryAfter)
	}
	return 0
}
