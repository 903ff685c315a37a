package httpapi_test

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func router(handler httpapi.Handler) http.Handler {
	return httpapi.NewRouter(slog.New(slog.DiscardHandler), func(string, int, time.Duration) {}, []httpapi.Route{{Pattern: "POST /a", Handler: handler}})
}

func post(api http.Handler, body string) *httptest.ResponseRecorder {
	recorder := httptest.NewRecorder()
	api.ServeHTTP(recorder, httptest.NewRequest(http.MethodPost, "/a", strings.NewReader(body)))
	return recorder
}

func TestAGateRefusesTheExcessAndEndsWhatTakesTooLong(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		api := router(httpapi.NewGate(2, 3, httpapi.MaxBody, time.Minute).Limit(func(_ http.ResponseWriter, r *http.Request) error {
			<-r.Context().Done()
			return r.Context().Err()
		}))
		var admitted sync.WaitGroup
		for range 5 {
			admitted.Go(func() { Equal(t, "after the timeout", post(api, "").Code, 503) })
			synctest.Wait()
		}
		started := time.Now()
		refused := post(api, "")
		Equal(t, "the excess", fmt.Sprint(refused.Code, refused.Header()["Retry-After"], time.Since(started)), "503 [1] 0s")
		admitted.Wait()
	})
}

// stuck is a client that never reads its answer.
type stuck struct{ *httptest.ResponseRecorder }

func (stuck) Write([]byte) (int, error) {
	time.Sleep(time.Hour)
	return 0, net.ErrClosed
}

func TestASlowReaderHoldsNoSlot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		api := router(httpapi.NewGate(1, 1, httpapi.MaxBody, time.Minute).Limit(func(w http.ResponseWriter, _ *http.Request) error {
			httpapi.Send(w, http.StatusOK, nil)
			return nil
		}))
		var slow sync.WaitGroup
		slow.Go(func() { api.ServeHTTP(stuck{httptest.NewRecorder()}, httptest.NewRequest(http.MethodPost, "/a", nil)) })
		synctest.Wait()
		Equal(t, "status", post(api, "").Code, 200)
		slow.Wait()
	})
}

func TestStalledUploadsFillTheBudgetAndThenGiveWay(t *testing.T) {
	ended := make(chan error, 3)
	api := router(new(httpapi.Budget).Limit(func(_ http.ResponseWriter, r *http.Request) error {
		_, err := httpapi.Body(r, httpapi.MaxBatchBody)
		if r.Host == "stalled" {
			ended <- err
		}
		return err
	}))
	server := httptest.NewServer(api)
	defer server.Close()
	for range 3 {
		conn := Must(net.Dial("tcp", server.Listener.Addr().String()))(t)
		defer conn.Close()
		fmt.Fprintf(conn, "POST /a HTTP/1.1\r\nHost: stalled\r\nContent-Length: %d\r\n\r\n%*s", httpapi.MaxBatchBody, 1, "")
		Must(conn.Write(make([]byte, httpapi.MaxBatchBody-2)))(t)
	}
	Equal(t, "a small body", post(api, "{}").Code, 200)
	Eventually(t, "one is cut off for a large body", func() bool { return post(api, strings.Repeat(" ", 1<<20)).Code == 200 && len(ended) > 0 })
	Equal(t, "its answer", httpapi.Public(<-ended).Status, 503)
}

func TestCallersNeverSeeAnInternalError(t *testing.T) {
	answer := post(router(func(http.ResponseWriter, *http.Request) error { return errors.New("disk I/O error at /srv/db") }), "")
	Equal(t, "answer", fmt.Sprint(answer.Code, strings.Contains(answer.Body.String(), "/srv")), "503 false")
}
