// Package pause waits between tries.
package pause

import (
	"context"
	"math/rand/v2"
	"time"
)

// For waits for d, and reports false if ctx ends first.
func For(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return ctx.Err() == nil
	case <-ctx.Done():
		return false
	}
}

// Backoff returns the wait after some failures in a row: first, doubling up to
// limit, less up to a quarter so that many clients do not return together.
func Backoff(failures int, first, limit time.Duration) time.Duration {
	d := min(first<<min(max(failures-1, 0), 20), limit)
	return d - rand.N(d/4+1)
}
