package client_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/mir-keyd/mir-keyd/client"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestARegistryIsAskedForADomainInASCII(t *testing.T) {
	asked := make(chan string, 2)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		asked <- r.URL.Path + " " + r.FormValue("domain")
		fmt.Fprint(w, `{"data":[]}`)
	}))
	defer server.Close()
	c := client.New(server.URL+"/v1/", client.Options{})

	Must(c.Page(t.Context(), client.Query{Domain: "Bücher.example."}))(t)
	Equal(t, "listing", <-asked, "/v1/claims xn--bcher-kva.example")
	Must(c.KeyHistory(t.Context(), "Bücher.example."))(t)
	Equal(t, "history", <-asked, "/v1/domains/xn--bcher-kva.example ")
}
