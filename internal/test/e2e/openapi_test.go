package e2e

import (
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"

	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// description holds each operation of openapi.json behind its own pattern.
type description struct {
	*openapi3.T
	mux    *http.ServeMux
	routes map[string]*routers.Route
}

var loadDescription = sync.OnceValues(func() (description, error) {
	d := description{mux: http.NewServeMux(), routes: map[string]*routers.Route{}}
	text, err := os.ReadFile(filepath.Join(need.Root(), "internal", "daemon", "openapi.json"))
	if err != nil {
		return d, err
	}
	// Clients must allow for new members, but here an undescribed one is a fault.
	strict := strings.ReplaceAll(string(text), `"properties":`, `"additionalProperties": false, "properties":`)
	if d.T, err = openapi3.NewLoader().LoadFromData([]byte(strict)); err != nil {
		return d, err
	}
	for path, item := range d.Paths.Map() {
		for method, operation := range item.Operations() {
			pattern := method + " " + path
			if path == "/" {
				pattern += "{$}"
			}
			d.mux.Handle(pattern, http.NotFoundHandler())
			d.routes[pattern] = &routers.Route{Spec: d.T, Path: path, PathItem: item, Method: method, Operation: operation}
		}
	}
	for _, kind := range []string{"text/html", "text/css"} {
		openapi3filter.RegisterBodyDecoder(kind, openapi3filter.PlainBodyDecoder)
	}
	return d, nil
})

// conform holds a response against openapi.json. Every test's responses pass through it.
func conform(t *testing.T, request *http.Request, r response) {
	d := Must(loadDescription())(t)
	_, pattern := d.mux.Handler(request)
	if d.routes[pattern] == nil || strings.Contains(r.body, "no such route") {
		return
	}
	if err := openapi3filter.ValidateResponse(t.Context(), &openapi3filter.ResponseValidationInput{
		RequestValidationInput: &openapi3filter.RequestValidationInput{Request: request, Route: d.routes[pattern]},
		Status:                 r.status, Header: r.header, Body: io.NopCloser(strings.NewReader(r.body)),
		Options: &openapi3filter.Options{IncludeResponseStatus: true},
	}); err != nil {
		t.Errorf("%s answered %d, against openapi.json: %.600v", pattern, r.status, err)
	}
}

func TestEveryDescribedRouteAnswersOnItsListenerAndNoOther(t *testing.T) {
	eachEngine(t, settings{}, func(t *testing.T, i *install) {
		d := Must(loadDescription())(t)
		OK(t, d.Validate(t.Context()))
		signed := i.sign(event).want(201).record()
		c, ids := signed.parsed(t), listOf("claimIds", `"`+signed.ClaimID+`"`, `"none"`)
		i.get("/v1/domains/shop.test").want(200)
		fill := strings.NewReplacer("{id}", signed.ClaimID, "{hash}", c.Subject(), "{domain}", "shop.test", "{fingerprint}", c.KeyFingerprint(), "{type}", c.Type())
		queries := map[string]string{"listClaims": "?domain=shop.test", "hints": "?domain=shop.test", "consistency": "?from=1&to=1"}
		bodies := map[string]string{
			"sign": event, "signBatch": listOf("requests", event, "{}"), "subject": `{"userId":1}`, "submit": string(signed.Claim),
			"verify": string(signed.Claim), "submitBatch": listOf("claims", string(signed.Claim)), "getClaims": ids, "getStandings": ids, "getProofs": ids,
			"retract":        `{"reason":"wrong"}`,
			"requestErasure": i.erasureRequest(strings.Repeat("0", 64)),
		}
		i.token = strings.TrimSpace(i.ok("token", "create", "almighty", "--retract"))
		for pattern, route := range d.routes {
			id, tag := route.Operation.OperationID, route.Operation.Tags[0]
			for listener, addr := range map[string]string{"local": i.local, "public": i.public} {
				r := send(t, route.Method, "http://"+addr+fill.Replace(route.Path)+queries[id], bodies[id], "Authorization", "Bearer "+i.token)
				Equal(t, pattern+" on "+listener, r.status/100 == 2, tag == listener || tag == "registry" || tag == "both")
				if r.status == 200 && route.Operation.Responses.Status(304) != nil {
					Contains(t, r.header.Get("Cache-Control"), "public")
					Equal(t, "has an ETag", r.header.Get("ETag") != "", true)
				}
			}
		}
	})
}
