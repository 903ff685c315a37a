package signer

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/internal/aside"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/system/pause"
	"github.com/mir-keyd/mir-keyd/registry"
)

const (
	maxBatch      = 500
	maxBatchBytes = 4 << 20
	// calmBatches is how many must pass after one that was too large, before a larger one is tried.
	calmBatches = 4
	// A registry without a batch route is asked again now and then, as it may be upgraded.
	singlesPeriod = 10 * time.Minute
)

// remote is another registry, and what one run has learnt about it.
type remote struct {
	client *client.Client
	route  *config.Route
	now    func() time.Time

	// batchSize shrinks when a batch is too large or fails, and doubles with each that passes once calm is 0.
	batchSize, calm int
	// singlesUntil is when to try the batch route again.
	singlesUntil time.Time
	// retriesNext says whose turn it is.
	retriesNext bool
	suspect     suspect
	// checked is when it was last asked whether it has lost claims.
	checked time.Time
}

func (r *remote) takesSingles() bool { return r.now().Before(r.singlesUntil) }

// room returns how many claims one step may send.
func (r *remote) room() int {
	const maxSingles = 50 // so that retries that fall due need not wait long
	if r.takesSingles() {
		return maxSingles
	}
	return r.batchSize
}

type submission = client.Result[client.Record]

func answerTo(record *registry.Record, refusal *client.Error) aside.Answer[int64] {
	return aside.Answer[int64]{Key: record.Seq, Claim: record.Claim, Refusal: refusal}
}

// send offers up to limit wanted records. One that is not wanted is answered as if it were delivered.
func (r *remote) send(
	ctx context.Context, records []registry.Record, limit int, wants func(*registry.Record) bool, isRetry bool,
) sentBatch {
	var claims [][]byte
	size := 0
	for i := range records {
		if wants(&records[i]) && len(claims) < limit && size <= maxBatchBytes {
			claims = append(claims, records[i].Claim)
			size += len(records[i].Claim)
		}
	}

	results, offered, err := r.submit(ctx, claims, isRetry)
	batch := sentBatch{isRetry: isRetry, offered: offered, err: r.route.Explain(err)}
	for i := range records {
		var result submission
		if wants(&records[i]) {
			if len(results) == 0 { // the answers must end before the first claim that got none
				break
			}
			result = results[0]
			results = results[1:]
		}
		if result.Err != nil && isDuplicate(result.Err) {
			result.Err = nil
		}
		batch.answers = append(batch.answers, answerTo(&records[i], result.Err))
		batch.receipt = cmp.Or(result.Value.ClaimID, batch.receipt)
		batch.took = batch.took || result.Err == nil && wants(&records[i])
	}
	return batch
}

// isDuplicate recognises the error with which some registries answer a claim that they have.
func isDuplicate(e *client.Error) bool {
	return e.Status == http.StatusConflict && strings.Contains(e.Code, "DUPLICATE")
}

// submit returns a result for each of the first few claims, and how many its last request held.
// It returns none and no error if the caller should try again.
func (r *remote) submit(ctx context.Context, claims [][]byte, isRetry bool) ([]submission, int, error) {
	singly := func(claims [][]byte) ([]submission, int, error) {
		results, err := r.submitSingly(ctx, claims, isRetry)
		return results, 1, err
	}
	if len(claims) == 0 || r.takesSingles() {
		return singly(claims)
	}
	results, err := r.client.SubmitBatch(ctx, claims)
	if err == nil {
		results, err = cutAtOutage(results)
	}

	// The refusal of a whole batch is never a verdict on its claims. They are offered
	// again: in smaller batches while that may help, and otherwise one by one.
	status := statusOf(err)
	tooLarge := status == http.StatusRequestEntityTooLarge
	switch {
	case tooLarge && len(claims) > 1:
		r.batchSize = len(claims) / 2
		r.calm = calmBatches
		return nil, 0, nil
	case meansNoBatchRoute(status):
		r.singlesUntil = r.now().Add(singlesPeriod)
		return nil, 0, nil
	case tooLarge || isAboutTheDomain(answerOf(err)):
		return singly(claims)
	case faultOf(err) != nil && len(claims) > 1: // growing from one finds a claim that causes it
		r.batchSize = 1
	case err == nil && r.calm > 0:
		r.calm--
	case err == nil:
		r.batchSize = min(2*r.batchSize, maxBatch)
	}
	return results, len(claims), err
}

// cutAtOutage turns those items of a batch that are not about their claims into its failure: from the
// first that met a rate limit, or all if the registry failed on one and took none.
func cutAtOutage(results []submission) ([]submission, error) {
	limited := slices.IndexFunc(results, func(r submission) bool { return r.Err != nil && isRateLimit(r.Err) })
	if limited >= 0 {
		return results[:limited], results[limited].Err
	}
	failed := slices.IndexFunc(results, func(r submission) bool { return r.Err != nil && faultOf(r.Err) != nil })
	if failed >= 0 && !slices.ContainsFunc(results, func(r submission) bool { return r.Err == nil }) {
		return nil, results[failed].Err
	}
	return results, nil
}

func meansNoBatchRoute(status int) bool {
	switch status {
	case http.StatusBadRequest, http.StatusNotFound, http.StatusMethodNotAllowed, http.StatusNotImplemented:
		return true
	}
	return false
}

// submitSingly stops at the first failure that is not a verdict on the claim. With retries it also
// stops at a refusal that stands for others, so that they need not be sent.
func (r *remote) submitSingly(ctx context.Context, claims [][]byte, isRetry bool) (results []submission, err error) {
	for _, text := range claims {
		record, err := r.client.Submit(ctx, text)
		refusal := answerOf(err)
		isVerdict := refusal != nil && isAboutTheClaim(refusal)
		if err != nil && !isVerdict {
			return results, err
		}
		results = append(results, submission{Value: record, Err: refusal})
		if isRetry && isVerdict && aside.Cause(refusal, text) != "" {
			break
		}
	}
	return results, nil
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
	return e.Code == string(claim.KeyNotFound) || isAboutTheDomain(e)
}

func isAboutTheDomain(e *client.Error) bool {
	return e != nil && (e.Code == aside.LookupFailed || e.Code == aside.QuotaExceeded)
}

// answerOf returns the registry's answer in err, or nil.
func answerOf(err error) *client.Error {
	answer, _ := errors.AsType[*client.Error](err)
	return answer
}

// faultOf returns the answer in err if it says that the registry itself failed, and otherwise nil.
func faultOf(err error) *client.Error {
	answer := answerOf(err)
	if statusOf(err) < http.StatusInternalServerError || !answer.Temporary() || isAboutTheDomain(answer) {
		return nil
	}
	return answer
}

func statusOf(err error) int {
	if answer := answerOf(err); answer != nil {
		return answer.Status
	}
	return 0
}

func isRateLimit(err error) bool {
	return statusOf(err) == http.StatusTooManyRequests && !isAboutTheDomain(answerOf(err))
}

func retryAfter(err error) time.Duration {
	if answer := answerOf(err); answer != nil {
		return pause.RetryAfter(answer.RetryAfter)
	}
	return 0
}
