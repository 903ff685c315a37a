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
	// Bodies and answers up to this size never wait, so that large ones cannot shut out single claims.
	small = 8 << 10
)

// Budget bounds the memory that request bodies take. A request is charged for the
// bytes that have arrived, so announcing a large body reserves nothing.
type Budget struct {
	mu        sync.Mutex
	used      int
	uploading []*chargedBody // oldest first
}

// Limit puts the budget in front of a handler. A body is charged until its answer starts,
// so that a client that is slow to read keeps no upload out.
func (b *Budget) Limit(next Handler) Handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		mayGrow := r.ContentLength < 0 || len(r.Header["Content-Encoding"]) > 0
		if r.ContentLength <= small && !mayGrow {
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
		release := func() {
			b.mu.Lock()
			defer b.mu.Unlock()
			b.release(body)
		}
		defer release()

		charged := *r
		charged.Body = body
		return next(&onAnswer{ResponseWriter: w, run: release}, &charged)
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
	fits := b.used <= maxBodiesInFlight || body.charged <= small
	return fits && !body.cutOff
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

// chargedLike has what is read from content count against the budget of body, if it has one.
func chargedLike(body io.Reader, content io.Reader) io.Reader {
	charged, ok := body.(*chargedBody)
	if !ok {
		return content
	}
	charged.ReadCloser = io.NopCloser(content) // the server closes the request's own body
	return charged
}
