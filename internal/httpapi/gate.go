package httpapi

import (
	"context"
	"net/http"
	"sync"
	"sync/atomic"
	"time"
)

// Gate lets a few requests work at once and a few more wait; the rest get 503.
type Gate struct {
	slots      chan struct{}
	maxWaiting int64
	maxBody    int64
	timeout    time.Duration
	waiting    atomic.Int64
}

// NewGate returns a gate whose requests are cancelled after timeout.
func NewGate(working, waiting int, maxBody int64, timeout time.Duration) *Gate {
	return &Gate{
		slots:      make(chan struct{}, working),
		maxWaiting: int64(waiting),
		maxBody:    maxBody,
		timeout:    timeout,
	}
}

// Limit puts the gate in front of a handler. A request holds its slot only after its
// body has arrived and until its answer starts, so a slow client never keeps others out.
func (g *Gate) Limit(next Handler) Handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		body, err := receive(r, g.maxBody)
		if err != nil {
			return err
		}
		ctx, cancel := context.WithTimeout(r.Context(), g.timeout)
		defer cancel()
		r = r.WithContext(ctx)
		r.Body = &receivedBody{ReadCloser: http.NoBody, content: body}

		if !g.enter(ctx) {
			return ErrOverloaded
		}
		leave := sync.OnceFunc(func() { <-g.slots })
		defer leave()

		err = next(&onAnswer{ResponseWriter: w, run: leave}, r)
		if err != nil && ctx.Err() != nil {
			return Unavailable("TIMEOUT", 5*time.Second, "the request took too long; narrow it, or retry later")
		}
		return err
	}
}

func (g *Gate) enter(ctx context.Context) bool {
	waiting := g.waiting.Add(1)
	defer g.waiting.Add(-1)
	if waiting > g.maxWaiting {
		return false
	}
	select {
	case g.slots <- struct{}{}:
		return true
	case <-ctx.Done():
		return false
	}
}

// onAnswer runs a function once the answer has room in its budget, and before any of it is sent.
type onAnswer struct {
	http.ResponseWriter
	run func()
}

func (o *onAnswer) WriteHeader(status int) {
	o.ResponseWriter.WriteHeader(status)
	o.run()
}

func (o *onAnswer) Unwrap() http.ResponseWriter { return o.ResponseWriter }
