package httpapi_test

import (
	"net/http"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func gated(handler httpapi.Handler) http.Handler {
	return router(httpapi.NewGate(1, 1, httpapi.MaxBatchBody, time.Minute).Limit(handler))
}

func TestABodyBehindAGateIsNotCopiedAgain(t *testing.T) {
	sent := strings.Repeat("x", 4<<20)
	var body []byte
	var before, after runtime.MemStats
	api := gated(func(_ http.ResponseWriter, r *http.Request) (err error) {
		runtime.ReadMemStats(&before)
		body, err = httpapi.Body(r, httpapi.MaxBatchBody)
		runtime.ReadMemStats(&after)
		return err
	})

	Equal(t, "status", post(api, sent).Code, http.StatusOK)
	Equal(t, "the body is whole", string(body) == sent, true)
	if allocated := after.TotalAlloc - before.TotalAlloc; allocated >= uint64(len(sent)) {
		t.Errorf("the handler allocated %d bytes to read a body of %d", allocated, len(sent))
	}
}

func TestAHandlerBehindAGateKeepsItsOwnLimit(t *testing.T) {
	api := gated(func(_ http.ResponseWriter, r *http.Request) error {
		r.ContentLength = -1 // as for a chunked body
		_, err := httpapi.Body(r, 4)
		return err
	})

	Equal(t, "at the limit", post(api, "1234").Code, http.StatusOK)
	Equal(t, "over it", post(api, "12345").Code, http.StatusRequestEntityTooLarge)
}
