package cli

import (
	"cmp"
	"context"
	"slices"

	"github.com/mir-keyd/mir-keyd/internal/cli/eventfile"
	"github.com/mir-keyd/mir-keyd/signer"
)

// batch is some events of a file, which are answered together.
type batch struct {
	notes  []string
	events []eventfile.Event
	// err says why there is no further batch.
	err  error
	keys map[string]bool // for idempotency

	// done is closed once there is an answer for each event.
	done    chan struct{}
	answers []answer
}

func newBatch(events []eventfile.Event, defaults signer.Request, err error) *batch {
	b := &batch{events: events, err: err, keys: map[string]bool{}, done: make(chan struct{})}
	for i := range events {
		request := &events[i].Request
		request.Domain = cmp.Or(request.Domain, defaults.Domain)
		request.Type = cmp.Or(request.Type, defaults.Type)
		if request.IdempotencyKey != "" {
			b.keys[request.IdempotencyKey] = true
		}
	}
	return b
}

func (b *batch) sharesKey(other *batch) bool {
	for key := range b.keys {
		if other.keys[key] {
			return true
		}
	}
	return false
}

func (b *batch) work(ctx context.Context, answerAll answerFunc) {
	defer close(b.done)
	requests := make([]signer.Request, 0, len(b.events))
	for _, event := range b.events {
		if event.Err == nil {
			requests = append(requests, event.Request)
		}
	}

	answered := answerAll(ctx, requests)
	b.answers = make([]answer, len(b.events))
	for i, event := range b.events {
		if event.Err != nil {
			b.answers[i].err = event.Err
			continue
		}
		b.answers[i] = answered[0]
		b.answers[i].warnings = slices.Concat(event.Warnings, answered[0].warnings)
		answered = answered[1:]
	}
}
