package erasure

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/aside"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
	"github.com/mir-keyd/mir-keyd/keystore"
)

// A claim that was on its way when it was erased may arrive after the request, and a registry keeps nothing about
// claims that it lacks. So while it lacks one, the request is repeated until any such claim must have arrived.
const (
	transitTime  = 5 * time.Minute
	repeatAfter  = 2 * time.Second
	repeatFactor = 2
)

// outcome is what one try made of a request.
type outcome struct {
	state  State
	detail string
	// failure is set if the try is to be made again because it went wrong.
	failure error
	// wait is how long a request that stays queued is left alone.
	wait time.Duration
}

// deliver makes one try and records it. Its error is one that a later try may not meet.
func (s *Sender) deliver(ctx context.Context, q queuedRequest) (State, error) {
	f := s.forwarder
	began := f.Now()
	o := s.try(ctx, q, began.Sub(q.at))
	if ctx.Err() != nil || isRateLimit(o.failure) {
		return Queued, cmp.Or(ctx.Err(), o.failure)
	}
	if o.failure != nil {
		o.detail = o.failure.Error()
	}
	const update = `UPDATE erasure_deliveries SET state = ?, detail = ?, failing = ?, tried = ?, retry_at = ?
		WHERE id = ? AND state = 'queued'` // it may have been dropped meanwhile
	_, err := f.DB.Exec(ctx, update, string(o.state), terminal.Excerpt(o.detail), database.Flag(o.failure != nil),
		database.Micros(began), database.Micros(began.Add(o.wait)), q.id)
	return o.state, cmp.Or(err, o.failure)
}

func (s *Sender) try(ctx context.Context, q queuedRequest, age time.Duration) outcome {
	f := s.forwarder
	r, err := loadOutgoing(ctx, f.DB, f.Ledger, q.id)
	if err != nil {
		return outcome{state: Queued, failure: err}
	}
	if len(r.SigHashes) == 0 {
		return outcome{state: Refused, detail: "its claims were lost in a restore of this installation"}
	}

	isOwn := r.Sig == ""
	if isOwn { // signed only now, so that no rotation or revocation can have ended the key
		key, err := s.keys.SigningKey(ctx, q.domain)
		if err != nil {
			return outcome{state: Queued, failure: fmt.Errorf("%s cannot sign the request: %w", q.domain, err)}
		}
		r.sign(key.Private)
	}
	if s.route == nil {
		s.route, err = f.Settings.Access().Open()
		if err != nil {
			return outcome{state: Queued, failure: err}
		}
	}

	got, err := post(ctx, s.route, f.Settings.URL, r)
	switch {
	case err != nil:
		return s.judgeFailure(err, isOwn)
	case got.Unknown > 0 && age < transitTime:
		return outcome{state: Queued, detail: got.String(), wait: max(repeatAfter, repeatFactor*age)}
	case got.Declined > 0:
		return outcome{state: Refused, detail: got.String()}
	}
	return outcome{state: Delivered, detail: got.String()}
}

// judgeFailure gives up only where the registry has said that the same request will never do.
func (s *Sender) judgeFailure(err error, isOwn bool) outcome {
	answer := answerOf(err)
	lacksRoute := answer.Status/100 == 2 || answer.Status == http.StatusNotFound ||
		answer.Status == http.StatusMethodNotAllowed || answer.Status == http.StatusNotImplemented
	isVerdict := answer.Status == http.StatusBadRequest || answer.Status == http.StatusRequestEntityTooLarge ||
		answer.Status == http.StatusUnprocessableEntity || answer.Code == "DOMAIN_NOT_ACCEPTED"
	switch {
	case isOwn && isAboutTheKey(err): // the next try may have another key, or find this one published
		return outcome{state: Queued, failure: err}
	case lacksRoute:
		return outcome{state: Refused, detail: "it takes no requests for erasure, so ask its operator: " + err.Error()}
	case isVerdict:
		return outcome{state: Refused, detail: err.Error()}
	}
	return outcome{state: Queued, failure: s.route.Explain(err)}
}

// isAboutTheKey reports whether a failure leaves other domains' requests a chance.
func isAboutTheKey(err error) bool {
	switch answerOf(err).Code {
	case string(claim.KeyNotFound), string(claim.KeyExpired), aside.LookupFailed:
		return true
	}
	return errors.Is(err, keystore.ErrNotActive)
}
