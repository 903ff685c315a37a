package certs

import (
	"net/http"
	"net/http/httptest"
	"testing"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestPlainHTTPRedirectsOnlyReads(t *testing.T) {
	for method, want := range map[string]int{http.MethodGet: 308, http.MethodHead: 308, http.MethodPost: 400} {
		answer := httptest.NewRecorder()
		sendToHTTPS(answer, httptest.NewRequest(method, "/v1/claims", nil), "shop.example")
		Equal(t, method, answer.Code, want)
	}
}
