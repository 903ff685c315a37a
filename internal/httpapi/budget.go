package httpapi

import (
	"io"
	"net/http"
	"slices"
	"sync"
	"time"
)

const (
	// maxBodiesInFlight bounds the request bodies that one listener holds at a time.
	maxBodiesInFlight = 24 << 20
	// An upload that has taken this long gives way when the budget runs out.
	slowUpload = 2 * time.Second
)

// Budget bounds the memory that request bodies take. A request is charged for the
// bytes that have arrived, so announcing a large body reserves nothing.
type Budget struct {
	mu        sync.Mutex
	used      int
	uploading []*chargedBody // oldest first
}

// Limit puts the budget in front of a handler. Small bodies are exempt, so that a
// few large batches cannot shut out single claims.
func (b *Budget) Limit(next Handler) Handler {
	const small = 8 << 10
	return func(w http.ResponseWriter, r *http.Request) error {
		if 0 <= r.ContentLength && r.ContentLength <= small {
			return next(w, r)
		}

		body := &chargedBody{
			ReadCloser: r.Body,
			budget:     b,
			started:    time.Now(),
			connection: http.NewResponseController(w),
		}
		b.mu.Lock()
		b.uploading = append(b.uploading, body)
		b.mu.Unlock()
		defer func() {
			b.mu.Lock()
			defer b.mu.Unlock()
			b.release(body)
		}()

		charged := *r
		charged.Body = body
		return next(w, &charged)
	}
}

// release gives back all that a body was charged. The caller holds b.mu.
func (b *Budget) release(body *chargedBody) {
	b.used -= body.charged
	body.charged = 0
	b.uploaded(body)
}

// uploaded keeps a body from being cut off as slow. The caller holds b.mu.
func (b *Budget) uploaded(body *chargedBody) {
	b.uploading = slices.DeleteFunc(b.uploading, func(other *chargedBody) bool { return other == body })
}

// charge reports whether n more bytes fit, once slow uploads have been cut off.
func (b *Budget) charge(body *chargedBody, n int, complete bool) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.used += n
	body.charged += n
	if complete {
		b.uploaded(body)
	}

	for b.used > maxBodiesInFlight && len(b.uploading) > 0 && time.Since(b.uploading[0].started) > slowUpload {
		slow := b.uploading[0]
		_ = slow.connection.SetReadDeadline(time.Now()) // wakes its handler, which gives up
		slow.cutOff = true
		b.release(slow)
	}
	return b.used <= maxBodiesInFlight && !body.cutOff
}

type chargedBody struct {
	io.ReadCloser
	budget     *Budget
	connection *http.ResponseController
	started    time.Time
	charged    int
	cutOff     bool
}

func (c *chargedBody) Read(p []byte) (int, error) {
	n, err := c.ReadCloser.Read(p)
	if !c.budget.charge(c, n, err != nil) {
		return n, ErrOverloaded
	}
	return n, err
}
