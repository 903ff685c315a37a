// Package aside keeps the claims that a forwarder or a mirror has passed without
// delivering, so that they hold up no others, and decides when each is tried again.
package aside

import (
	"cmp"
	"strconv"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/internal/system/pause"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
)

// The codes that are about a claim's domain, although their status is that of an outage or a rate limit.
const (
	LookupFailed  = "KEY_LOOKUP_FAILED"
	QuotaExceeded = "QUOTA_EXCEEDED"
)

// Fault is the cause shared by the claims on which a registry itself fails.
const Fault = "fault"

const (
	// Overdue is how long a claim may wait before someone should look.
	Overdue = time.Hour

	// staleCachePeriod is how long a verdict may be the fault of a cache or a clock.
	staleCachePeriod = 24 * time.Hour

	firstRetry   = 2 * time.Second
	slowestRetry = 10 * time.Minute
)

// Code returns a refusal's code as it is stored.
func Code(refusal *client.Error) string {
	return terminal.Excerpt(cmp.Or(refusal.Code, "STATUS_"+strconv.Itoa(refusal.Status)))
}

// Cause names what a refused claim waits for together with others, or is "". One answer stands for them all.
func Cause(refusal *client.Error, text []byte) string {
	aboutKey := refusal.Code == LookupFailed || refusal.Code == string(claim.KeyNotFound)
	if !aboutKey && refusal.Code != QuotaExceeded {
		if refusal.Temporary() {
			return Fault
		}
		return ""
	}
	c, err := claim.Parse(text)
	if err != nil {
		return ""
	}
	cause := refusal.Code + " " + strings.ToLower(c.Domain())
	if aboutKey { // while a site is down, DNS may still answer for the domain's other keys
		cause += " " + c.KeyFingerprint()
	}
	return cause
}

// MayPass reports whether waiting can help a claim that has been refused in this way for some time.
//
// An outage or a quota is waited out for ever, a verdict that time may change for
// staleCachePeriod, and any other not at all.
func MayPass(refusal *client.Error, age time.Duration) bool {
	cacheMayBeStale := refusal.Code == string(claim.KeyNotFound)
	clockMayBeBehind := refusal.Code == string(claim.ClaimExpired) // also said of a claim "in the future"
	return refusal.Temporary() || (cacheMayBeStale || clockMayBeBehind) && age < staleCachePeriod
}

// wait returns the pause before the next try.
func wait(refusal *client.Error, age time.Duration) time.Duration {
	return max(min(age/2, slowestRetry), firstRetry, pause.RetryAfter(refusal.RetryAfter))
}
