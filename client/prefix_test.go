package client_test

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/mir-keyd/mir-keyd/client"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestAnAddressThatEndsInV1FindsTheRegistryAtEitherDepth(t *testing.T) {
	for prefix, want := range map[string]int{"/v1": 2, "/v1/v1": 3} {
		requests := 0
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			requests++
			if r.URL.Path != prefix+"/domains/shop.example" {
				w.WriteHeader(http.StatusNotFound)
			}
			_, _ = w.Write([]byte("{}"))
		}))
		c := client.New(server.URL+"/v1/", client.Options{})
		for range 2 {
			Must(c.KeyHistory(t.Context(), "shop.example"))(t)
		}
		server.Close()
		Equal(t, "requests for two calls at "+prefix, requests, want)
	}
}
