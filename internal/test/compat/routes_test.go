//go:build compat

package compat

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// addRoutes takes each route that the daemon describes, and calls it on both listeners.
func (s surface) addRoutes(i *install, sample record) {
	t := i.t
	c := decode[signed](t, string(sample.Claim))
	fill := strings.NewReplacer(
		"{id}", sample.ClaimID,
		"{hash}", c.Subject,
		"{domain}", "shop.test",
		"{fingerprint}", c.KeyFingerprint,
		"{type}", c.Type,
	)
	queries := map[string]string{
		"GET /v1/claims":          "?domain=shop.test&limit=1",
		"GET /v1/hints":           "?domain=shop.test",
		"GET /v1/log/consistency": "?from=1&to=2",
	}
	claimIDs := fmt.Sprintf(`{"claimIds":[%q,"none"]}`, sample.ClaimID)
	bodies := map[string]string{
		"POST /v1/sign":          event,
		"POST /v1/sign/batch":    `{"requests":[` + event + `,{}]}`,
		"POST /v1/subject":       `{"userId":"u-0"}`,
		"POST /v1/claims":        string(sample.Claim),
		"POST /v1/verify":        string(sample.Claim),
		"POST /v1/claims/ingest": `{"claims":[` + string(sample.Claim) + `,{}]}`,
		"POST /v1/claims/batch":  claimIDs,
		"POST /v1/claims/status": claimIDs,
		"POST /v1/claims/proofs": claimIDs,

		"POST /v1/claims/{id}/retract": `{"reason":"wrong"}`,
	}
	description := Must(openapi3.NewLoader().LoadFromData([]byte(i.get("/openapi.json").want(200))))(t)
	// In a fixed order, since what one call signs shows in the answers of later ones.
	for _, path := range slices.Sorted(maps.Keys(description.Paths.Map())) {
		operations := description.Paths.Value(path).Operations()
		for _, method := range slices.Sorted(maps.Keys(operations)) {
			operation := operations[method]
			route := method + " " + path
			s.addDescription(route, operation)
			for listener, addr := range map[string]string{"local": i.local, "public": i.public} {
				r := send(t, method, "http://"+addr+fill.Replace(path)+queries[route], i.token, bodies[route])
				if r.status/100 != 2 {
					continue
				}
				s.add("route %s answers %d on the %s listener", route, r.status, listener)
				if strings.HasPrefix(r.body, "{") && path != "/openapi.json" {
					s.addMembers(t, route, r.body)
				}
			}
		}
	}
	s.addMembers(t, "an error", i.get("/v1/claims?domain=shop.test&limit=x").want(400))
}

func (s surface) addMembers(t *testing.T, of, text string) {
	for _, path := range members(t, text) {
		s.add("member %s of %s", path, of)
	}
}

// addDescription covers requests and rare answers. The end-to-end tests hold the daemon to its description.
func (s surface) addDescription(route string, operation *openapi3.Operation) {
	s.add("route %s", route)
	for _, parameter := range operation.Parameters {
		s.add("parameter %s of %s", parameter.Value.Name, route)
	}
	addContent := func(of string, content openapi3.Content) {
		if media := content["application/json"]; media != nil {
			s.addDescribedMembers(of, "", media.Schema, nil)
		}
	}
	if operation.RequestBody != nil {
		addContent("the request of "+route, operation.RequestBody.Value.Content)
	}
	for status, answer := range operation.Responses.Map() {
		addContent("answer "+status+" of "+route, answer.Value.Content)
	}
}

func (s surface) addDescribedMembers(of, path string, ref *openapi3.SchemaRef, above []*openapi3.Schema) {
	if ref == nil || slices.Contains(above, ref.Value) {
		return
	}
	schema := ref.Value
	above = append(above, schema)
	for _, kind := range schema.Type.Slice() {
		s.add("member %s (%s) in %s", path, kind, of)
	}
	for name, member := range schema.Properties {
		s.addDescribedMembers(of, path+"."+name, member, above)
	}
	for _, part := range slices.Concat(schema.OneOf, schema.AnyOf, schema.AllOf) {
		s.addDescribedMembers(of, path, part, above)
	}
	s.addDescribedMembers(of, path+"[]", schema.Items, above)
	s.addDescribedMembers(of, path+"[]", schema.AdditionalProperties.Schema, above)
}

var (
	metricType  = regexp.MustCompile(`(?m)^# TYPE (\w+) (\w+)`)
	labelledRow = regexp.MustCompile(`(?m)^(\w+)\{(.*)\}`)
	label       = regexp.MustCompile(`(\w+)="(?:[^"\\]|\\.)*"`)
)

func (s surface) addMetrics(i *install) {
	text := i.get("/metrics").want(200)
	for _, match := range metricType.FindAllStringSubmatch(text, -1) {
		s.add("metric %s (%s)", match[1], match[2])
	}
	for _, row := range labelledRow.FindAllStringSubmatch(text, -1) {
		for _, match := range label.FindAllStringSubmatch(row[2], -1) {
			s.add("label %s of metric %s", match[1], row[1])
		}
	}
}

// addCertificateMetrics needs a daemon of its own, since the tour's has no TLS.
func (s surface) addCertificateMetrics(t *testing.T, tr tree) {
	i := newInstall(t, tr, "")
	i.issuer = i
	certificate, key := NewCA(t).Issue(t, "registry.test")
	i.tls = fmt.Sprintf("hostname = 'registry.test'\ntls = 'files'\ncert_file = %q\nkey_file = %q",
		WriteFile(t, i.dir, "cert.pem", certificate), WriteFile(t, i.dir, "key.pem", key))
	s.addMetrics(i.configure().serve())
	i.stop()
}
