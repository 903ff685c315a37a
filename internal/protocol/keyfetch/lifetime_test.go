package keyfetch_test

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/protocol/keyfetch"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestEveryCacheDirectiveCountsWithinTheBound(t *testing.T) {
	const hour, day = 3600, 86400
	for headers, want := range map[string]int{
		"":                          hour,
		"Cache-Control: max-age=60": 60,
		"Cache-Control: no-store":   0,
		"Cache-Control: max-age=60|Cache-Control: max-age=600":                       600,
		"Cache-Control: max-age=7200":                                                7200,
		"Cache-Control: max-age=31536000":                                            day,
		"Cache-Control: max-age=10, s-maxage=100":                                    110,
		"Cache-Control: max-age=10, stale-while-revalidate=100":                      120,
		`Cache-Control: MAX-AGE=10,Stale-If-Error="100"`:                             120,
		"Cache-Control: max-age=1, stale-if-error=30, stale-while-revalidate=20":     32,
		"Cache-Control: max-age=0, s-maxage=1, stale-while-revalidate":               day,
		"Cache-Control: max-age=1, stale-if-error=99999999999999999999":              day + 1,
		"Cache-Control: no-store|CDN-Cache-Control: max-age=100":                     100,
		"Cache-Control: max-age=1|CDN-Cache-Control: stale-if-error=100":             102,
		"Cache-Control: max-age=1|Cloudflare-CDN-Cache-Control: max-age=100":         101,
		"Cache-Control: max-age=1|Surrogate-Control: max-age=100;edge":               101,
		"Cache-Control: max-age=10|Age: 5":                                           20,
		"Cache-Control: max-age=10|Age: 500":                                         510,
		"Date: Thu, 01 Jan 2026 00:00:00 GMT|Expires: Thu, 01 Jan 2026 05:00:00 GMT": 5 * hour,
		"Expires: 0": hour,
	} {
		response := keyfetch.Response{Header: http.Header{}}
		for line := range strings.SplitSeq(headers, "|") {
			name, value, _ := strings.Cut(line, ": ")
			response.Header.Add(name, value)
		}
		Equal(t, headers, response.Reach(), time.Duration(want)*time.Second)
	}
}
