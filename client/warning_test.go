package client_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/mir-keyd/mir-keyd/client"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestOnlySigningPassesWarningsOn(t *testing.T) {
	const record = `{"claimId":"c","claim":{},"warnings":[{"code":"A","member":"b","message":"c"}]}`
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		answer := record
		if r.URL.Path == "/v1/sign/batch" {
			answer = `{"results":[{"status":201,"record":` + record + `}]}`
		}
		_, _ = io.WriteString(w, answer)
	}))
	defer server.Close()
	c := client.New(server.URL, client.Options{})

	want := client.Warning{Code: "A", Member: "b", Message: "c"}
	Equal(t, "Sign", Must(c.Sign(t.Context(), client.Event{}))(t).Warnings[0], want)
	Equal(t, "SignBatch", Must(c.SignBatch(t.Context(), []client.Event{{}}))(t)[0].Value.Warnings[0], want)
	Equal(t, "warnings from a registry", len(Must(c.Get(t.Context(), "c"))(t).Warnings), 0)
}
