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

// PrivateZoneID is the ID of a private zone at Route 53 with the name of [Zone].
const PrivateZoneID = "private"

// Route 53 answers with octal escapes, and takes a name with or without them.
var (
	escaped   = strings.NewReplacer("*", `\052`, "/", `\057`, "+", `\053`)
	unescaped = strings.NewReplacer(`\052`, "*", `\057`, "/", `\053`, "+")
)

// apex returns the first record set of the zone with this ID.
func apex(zoneID string) recordSet {
	if zoneID == PrivateZoneID {
		return recordSet{Name: Zone, Type: "NS", Records: []struct{ Value string }{{"ns-0.awsdns-00.com."}}}
	}
	return recordSet{Name: zoneID + ".", Type: "NS", Records: []struct{ Value string }{{"ns-9.awsdns-01.com."}}}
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
		for _, zone := range mockZones {
			const entry = "<HostedZone><Id>/hostedzone/%s</Id><Name>%s</Name><Config><PrivateZone>%v</PrivateZone></Config></HostedZone>"
			if zone >= r.FormValue("dnsname") {
				fmt.Fprintf(w, entry+entry, "private", zone, true, strings.TrimSuffix(zone, "."), zone, false)
			}
		}
		fmt.Fprint(w, "</HostedZones></ListHostedZonesByNameResponse>")
	})
	mux.HandleFunc("GET /2013-04-01/hostedzone/{zone}", func(w http.ResponseWriter, r *http.Request) {
		if m.RecordsOnly.Load() {
			route53Error(w, http.StatusForbidden, "AccessDenied")
			return
		}
		id := r.PathValue("zone")
		fmt.Fprintf(w, "<GetHostedZoneResponse><HostedZone><Name>%s</Name><Config><PrivateZone>%v</PrivateZone>"+
			"</Config></HostedZone></GetHostedZoneResponse>", apex(id).Name, id == PrivateZoneID)
	})
	mux.HandleFunc("GET /2013-04-01/hostedzone/{zone}/rrset", func(w http.ResponseWriter, r *http.Request) {
		var first *record // at or after the name asked for
		start := unescaped.Replace(r.FormValue("name"))
		for _, stored := range m.records {
			if stored.in(r.PathValue("zone")) && stored.name >= start && (first == nil || stored.name < first.name) {
				first = &stored
			}
		}
		var page struct {
			XMLName xml.Name    `xml:"ListResourceRecordSetsResponse"`
			Sets    []recordSet `xml:"ResourceRecordSets>ResourceRecordSet"`
		}
		if start == "" {
			page.Sets = []recordSet{apex(r.PathValue("zone"))}
		} else if first != nil {
			page.Sets = []recordSet{m.set(first.name, first.rrtype)}
			page.Sets[0].Name = escaped.Replace(first.name)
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
	if xml.NewDecoder(r.Body).Decode(&request) != nil {
		route53Error(w, http.StatusBadRequest, "InvalidInput")
		return
	}
	before := slices.Clone(m.records)
	for _, change := range request.Changes {
		if flaw := m.apply(apex(r.PathValue("zone")).Name, change.Action, change.ResourceRecordSet); flaw != "" {
			m.records = before
			w.WriteHeader(http.StatusBadRequest)
			fmt.Fprintf(w, "<InvalidChangeBatch><Messages><Message>%s</Message></Messages></InvalidChangeBatch>", flaw)
			return
		}
	}
	fmt.Fprint(w, "<ChangeResourceRecordSetsResponse><ChangeInfo><Id>1</Id><Status>PENDING</Status></ChangeInfo></ChangeResourceRecordSetsResponse>")
}

// apply makes one change of a batch, or says why the batch is invalid.
func (m *mock) apply(zone, action string, sent recordSet) (flaw string) {
	sent.Name = unescaped.Replace(sent.Name)
	stored := m.set(sent.Name, sent.Type)
	switch {
	case !strings.HasSuffix("."+sent.Name, "."+zone):
		return fmt.Sprintf("RRSet with DNS name %s is not permitted in zone %s", sent.Name, zone)
	case len(m.set(sent.Name, "CNAME").Records) > 0:
		return "a conflicting RRSet of type CNAME with the same DNS name already exists"
	case action == "DELETE" && fmt.Sprint(stored) != fmt.Sprint(sent):
		return "the values provided do not match the current values"
	case action == "CREATE" && len(stored.Records) > 0:
		return "it already exists"
	}
	replaced := func(old record) bool { return old.name == sent.Name && old.rrtype == sent.Type }
	m.records = slices.DeleteFunc(m.records, replaced)
	if action == "DELETE" {
		return ""
	}
	for _, value := range sent.Records {
		if !strings.HasPrefix(value.Value, `"`) {
			return "the value should be enclosed in quotation marks"
		}
		m.add(record{name: sent.Name, rrtype: sent.Type, content: value.Value, ttl: sent.TTL})
	}
	return ""
}
