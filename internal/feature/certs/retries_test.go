package certs

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/mholt/acmez/v3/acme"
)

func TestRetriesStayWithinRateLimits(t *testing.T) {
	start := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	limited := acme.Problem{Status: 429, Detail: "too many certificates, retry after 2030-01-02 03:04:05 UTC: see"}
	for _, test := range []struct {
		err         error
		least, most int // tries in the first hour
	}{
		{fmt.Errorf("solving: %w", acme.Problem{Status: 400, Type: acme.ProblemTypeConnection}), 5, 5},
		{errors.New("Obtain: saving assets: connection refused"), 5, 5},
		{errors.New("HTTP 429: slow down"), 5, 5},
		{limited, 1, 1},
		{acme.Problem{Status: 503, Type: acme.ProblemTypeRateLimited}, 18, 26},
		{errors.New("dial tcp 127.0.0.1:1: connection refused"), 18, 26},
	} {
		r := retries{next: start}
		tries := 0
		for ; r.next.Before(start.Add(time.Hour)); tries++ {
			r.failed(test.err, r.next)
		}
		if tries < test.least || tries > test.most {
			t.Errorf("%v: %d tries in the first hour, want %d to %d", test.err, tries, test.least, test.most)
		}
	}
}
