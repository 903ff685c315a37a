package dnshost

import (
	"encoding/xml"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

type recordSet struct {
	Name, Type string
	TTL        int
	Records    []struct{ Value string } `xml:"ResourceRecords>ResourceRecord"`
}

func route53Error(w http.ResponseWriter, status int, code string) {
	w.WriteHeader(status)
	fmt.Fprintf(w, "<ErrorResponse><Error><Code>%s</Code><Message>refused</Message></Error></ErrorResponse>", code)
}

// Route53 starts a mock of its API, and gives the test static credentials. A public
// zone's ID is its name; a private zone of the same name is always listed first.
func Route53(t testing.TB) *Host {
	m := startMock(t, route53Routes, func(w http.ResponseWriter) { route53Error(w, http.StatusForbidden, "AccessDenied") })
	t.Setenv("AWS_EC2_METADATA_DISABLED", "true")
	m.Secret = WriteFile(t, t.TempDir(), "credentials", "[default]\naws_access_key_id = MOCK\naws_secret_access_key = mock\n")
	m.Settings = fmt.Sprintf("provider = 'route53'\nendpoint = %q\ncredentials_file = %q\n", m.Endpoint, m.Secret)
	for _, zone := range []string{Zone, SideZone} {
		m.Seed("zz."+zone, "TXT", `"a neighbour"`)
	}
	return m.Host
}

func route53Routes(m *mock) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /2013-04-01/hostedzonesbyname", func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, "<ListHostedZonesByNameResponse><HostedZones>")
		for _, zone := range []string{Zone, SideZone} {
			const entry = "<HostedZone><Id>/hostedzone/%s</Id><Name>%s</Name><Config><PrivateZone>%v</PrivateZone></Config></HostedZone>"
			if zone >= r.FormValue("dnsname") {
				fmt.Fprintf(w, entry+entry, "private", zone, true, strings.TrimSuffix(zone, "."), zone, false)
			}
		}
		fmt.Fprint(w, "</HostedZones></ListHostedZonesByNameResponse>")
	})
	mux.HandleFunc("GET /2013-04-01/hostedzone/{zone}/rrset", func(w http.ResponseWriter, r *http.Request) {
		var first *record // at or after the name asked for
		for _, stored := range m.records {
			if strings.HasSuffix(stored.name, r.PathValue("zone")+".") && stored.name >= r.FormValue("name") && (first == nil || stored.name < first.name) {
				first = &stored
			}
		}
		var page struct {
			XMLName xml.Name    `xml:"ListResourceRecordSetsResponse"`
			Sets    []recordSet `xml:"ResourceRecordSets>ResourceRecordSet"`
		}
		if first != nil {
			page.Sets = []recordSet{m.set(first.name, first.rrtype)}
		}
		_ = xml.NewEncoder(w).Encode(page)
	})
	mux.HandleFunc("POST /2013-04-01/hostedzone/{zone}/rrset", m.changeRoute53)
	return mux
}

func (m *mock) set(name, rrtype string) recordSet {
	set := recordSet{Name: name, Type: rrtype}
	for _, stored := range m.records {
		if stored.name == name && stored.rrtype == rrtype {
			set.TTL, set.Records = stored.ttl, append(set.Records, struct{ Value string }{stored.content})
		}
	}
	return set
}

func (m *mock) changeRoute53(w http.ResponseWriter, r *http.Request) {
	var request struct {
		Changes []struct {
			Action            string
			ResourceRecordSet recordSet
		} `xml:"ChangeBatch>Changes>Change"`
	}
	valid, before := xml.NewDecoder(r.Body).Decode(&request) == nil, slices.Clone(m.records)
	for _, change := range request.Changes {
		sent := change.ResourceRecordSet
		stored := m.set(sent.Name, sent.Type)
		valid = valid && strings.HasSuffix(sent.Name, r.PathValue("zone")+".") &&
			(change.Action != "DELETE" || fmt.Sprint(stored) == fmt.Sprint(sent)) && (change.Action != "CREATE" || len(stored.Records) == 0)
		m.records = slices.DeleteFunc(m.records, func(old record) bool { return old.name == sent.Name && old.rrtype == sent.Type })
		for _, value := range sent.Records {
			if change.Action != "DELETE" {
				valid = valid && strings.HasPrefix(value.Value, `"`)
				m.add(record{name: sent.Name, rrtype: sent.Type, content: value.Value, ttl: sent.TTL})
			}
		}
	}
	if !valid {
		m.records = before
		route53Error(w, http.StatusBadRequest, "InvalidChangeBatch")
		return
	}
	fmt.Fprint(w, "<ChangeResourceRecordSetsResponse><ChangeInfo><Id>1</Id><Status>PENDING</Status></ChangeInfo></ChangeResourceRecordSetsResponse>")
}
