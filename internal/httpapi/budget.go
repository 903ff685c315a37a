package httpapi

import (
	"io"
	"net/http"
	"sync/atomic"
)

// maxBodiesInFlight bounds the request bodies that one listener holds at a time.
const maxBodiesInFlight = 24 << 20

// Budget bounds the memory that request bodies take. A request is charged for the
// bytes that have arrived, so announcing a large body reserves nothing.
type Budget struct{ used atomic.Int64 }

// Limit puts the budget in front of a handler. Small bodies are exempt, so that a
// few large batches cannot shut out single claims.
func (b *Budget) Limit(next Handler) Handler {
	const small = 8 << 10
	return func(w http.ResponseWriter, r *http.Request) error {
		if 0 <= r.ContentLength && r.ContentLength <= small {
			return next(w, r)
		}
		body := &chargedBody{ReadCloser: r.Body, budget: b}
		defer func() { b.used.Add(-body.charged) }()
		charged := *r
		charged.Body = body
		return next(w, &charged)
	}
}

type chargedBody struct {
	io.ReadCloser
	budget  *Budget
	charged int64
}

func (c *chargedBody) Read(p []byte) (int, error) {
	n, err := c.ReadCloser.Read(p)
	if c.charged += int64(n); c.budget.used.Add(int64(n)) > maxBodiesInFlight {
		return n, ErrOverloaded
	}
	return n, err
}
