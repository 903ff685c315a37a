package dnshost

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/net/idna"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

type cloudflareRecord struct {
	ID      string `json:"id"`
	Name    string `json:"name"`
	Type    string `json:"type"`
	Content string `json:"content"`
	TTL     int    `json:"ttl"`
}

func (r record) forCloudflare() cloudflareRecord {
	return cloudflareRecord{r.id, inUnicode(r.name), r.rrtype, r.content, r.ttl}
}

// inUnicode spells a name as Cloudflare spells a zone's, and has at times spelt a record's.
func inUnicode(name string) string {
	name, _ = idna.ToUnicode(strings.TrimSuffix(name, "."))
	return name
}

func cloudflareZone(zone string) map[string]string {
	return map[string]string{"id": strings.TrimSuffix(zone, "."), "name": inUnicode(zone)}
}

func cloudflareError(w http.ResponseWriter, status, code int) {
	w.WriteHeader(status)
	fmt.Fprintf(w, `{"success":false,"errors":[{"code":%d,"message":"refused"}]}`, code)
}

func cloudflareResult[T any](w http.ResponseWriter, result T, info string) {
	text, _ := json.Marshal(result)
	fmt.Fprintf(w, `{"success":true,"errors":[],"result":%s%s}`, text, info)
}

// cloudflarePage ignores a larger page size than the API's own.
func cloudflarePage[T any](w http.ResponseWriter, r *http.Request, all []T, size int) {
	page, _ := strconv.Atoi(r.FormValue("page"))
	page = max(page, 1)
	part := all[min((page-1)*size, len(all)):min(page*size, len(all))]
	cloudflareResult(w, part, fmt.Sprintf(`,"result_info":{"page":%d,"per_page":%d,"count":%d,"total_count":%d,"total_pages":%d}`,
		page, size, len(part), len(all), (len(all)+size-1)/size))
}

// Cloudflare starts a mock of its API. A zone's ID is its name.
func Cloudflare(t testing.TB) *Host {
	m := startMock(t, cloudflareRoutes, func(w http.ResponseWriter) { cloudflareError(w, http.StatusForbidden, 9109) })
	m.Settings = fmt.Sprintf("provider = 'cloudflare'\nendpoint = %q\ntoken_file = %q\n", m.Endpoint, WriteFile(t, t.TempDir(), "token", m.Secret+"\r\n"))
	return m.Host
}

func cloudflareRoutes(m *mock) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) { cloudflareError(w, http.StatusNotFound, 7003) })
	mux.HandleFunc("GET /zones", func(w http.ResponseWriter, r *http.Request) {
		zones := []map[string]string{}
		for _, zone := range mockZones {
			if inUnicode(zone) == r.FormValue("name") && !m.RecordsOnly.Load() {
				zones = append(zones, cloudflareZone(zone))
			}
		}
		cloudflarePage(w, r, zones, 20)
	})
	mux.HandleFunc("GET /zones/{zone}", func(w http.ResponseWriter, r *http.Request) {
		if m.RecordsOnly.Load() {
			cloudflareError(w, http.StatusForbidden, 9109)
			return
		}
		cloudflareResult(w, cloudflareZone(r.PathValue("zone")), "")
	})
	mux.HandleFunc("GET /zones/{zone}/dns_records", func(w http.ResponseWriter, r *http.Request) {
		matches := []cloudflareRecord{}
		passes := func(filter, value string) bool {
			return r.FormValue(filter) == "" || strings.EqualFold(r.FormValue(filter), value)
		}
		for _, stored := range m.records {
			named := passes("name", strings.TrimSuffix(stored.name, "."))
			alike := passes("type", stored.rrtype) && passes("content", stored.content)
			if stored.in(r.PathValue("zone")) && named && alike {
				matches = append(matches, stored.forCloudflare())
			}
		}
		cloudflarePage(w, r, matches, 100)
	})
	for _, pattern := range []string{"POST /zones/{zone}/dns_records", "PATCH /zones/{zone}/dns_records/{id}", "DELETE /zones/{zone}/dns_records/{id}"} {
		mux.HandleFunc(pattern, m.changeCloudflare)
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") != "Bearer "+m.Secret {
			cloudflareError(w, http.StatusBadRequest, 6003)
			return
		}
		if parts := strings.Split(r.URL.Path, "/"); len(parts) > 2 && !slices.Contains(mockZones, parts[2]+".") {
			cloudflareError(w, http.StatusNotFound, 7003)
			return
		}
		mux.ServeHTTP(w, r)
	})
}

// cloudflareSetLimit is the most characters in all records of one name and type.
const cloudflareSetLimit = 8192

func (m *mock) changeCloudflare(w http.ResponseWriter, r *http.Request) {
	var sent cloudflareRecord
	_ = json.NewDecoder(r.Body).Decode(&sent) // DELETE has no body
	if zone := r.PathValue("zone"); !(record{name: sent.Name + "."}).in(zone) {
		sent.Name += "." + zone // any other name is taken to be relative
	}
	length := len(sent.Content)
	for _, value := range m.set(sent.Name+".", sent.Type).Records {
		length += len(value.Value)
	}
	at := slices.IndexFunc(m.records, func(stored record) bool { return stored.id == r.PathValue("id") })
	duplicate := slices.ContainsFunc(m.records, func(stored record) bool { return stored.name == sent.Name+"." && stored.content == sent.Content })
	switch {
	case r.Method != http.MethodPost && at < 0:
		cloudflareError(w, http.StatusNotFound, 81044)
	case r.Method == http.MethodDelete:
		cloudflareResult(w, m.records[at].forCloudflare(), "")
		m.records = slices.Delete(m.records, at, at+1)
	case sent.TTL != 1 && (sent.TTL < 60 || sent.TTL > 86400):
		cloudflareError(w, http.StatusBadRequest, 9021)
	case r.Method == http.MethodPatch:
		m.records[at].ttl, m.records[at].content = sent.TTL, sent.Content
		cloudflareResult(w, m.records[at].forCloudflare(), "")
	case duplicate:
		cloudflareError(w, http.StatusBadRequest, 81058)
	case length > cloudflareSetLimit: // the limit is documented, its error code is not
		cloudflareError(w, http.StatusBadRequest, 1004)
	default:
		cloudflareResult(w, m.add(record{name: sent.Name + ".", rrtype: sent.Type, content: sent.Content, ttl: sent.TTL}).forCloudflare(), "")
	}
}
