package pause

import "time"

// maxRetryAfter keeps one wrong header from stopping work for days.
const maxRetryAfter = time.Hour

// RetryAfter returns how long to wait for a server whose Retry-After header asked for d.
func RetryAfter(d time.Duration) time.Duration { return min(d, maxRetryAfter) }
