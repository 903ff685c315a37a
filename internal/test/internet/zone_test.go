//go:build linux

package internet

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

type zoneSettings struct {
	// name defaults to a new domain, and address to a new one.
	name, address string
	// nameServer is the one name in its NS records, "ns" by default.
	nameServer string
	software   software
	signed     bool
	// splitView has BIND show the issuer one copy of the zone, and resolvers another.
	splitView bool
	// ttl is that of its first records and its keys. Both are in seconds, and default to one.
	ttl, negativeTTL int
	// content is in zone file form.
	content []string
}

// zone is one server's copy of a zone.
type zone struct {
	zoneSettings
	t       testing.TB
	dir     string
	process *Process
}

// serveZone starts a server that no parent knows of.
func serveZone(t testing.TB, s zoneSettings) *zone {
	t.Helper()
	s.name = cmp.Or(s.name, newDomain())
	s.address = cmp.Or(s.address, newAddress())
	s.nameServer = cmp.Or(s.nameServer, "ns")
	z := &zone{zoneSettings: s, t: t, dir: shortDir(t)}
	WriteFile(t, z.dir, "zone", s.text())
	WriteFile(t, z.dir, "outer", s.text())
	z.start()
	return z
}

func (s zoneSettings) text() string {
	head := []string{
		"$ORIGIN " + dns.Fqdn(s.name),
		fmt.Sprint("$TTL ", cmp.Or(s.ttl, 1)),
		fmt.Sprintf("@ %d SOA %s hostmaster 1 3600 3600 86400 %[1]d", cmp.Or(s.negativeTTL, 1), s.nameServer),
		"@ NS " + s.nameServer,
		s.nameServer + " A " + s.address,
	}
	return strings.Join(slices.Concat(head, s.content), "\n") + "\n"
}

// register starts a server, and delegates a new domain to it.
func register(t testing.TB, s zoneSettings) *zone {
	t.Helper()
	z := serveZone(t, s)
	world.registry.with(t).add(z.delegation()...)
	return z
}

// with returns a shared zone for one test to change.
func (z *zone) with(t testing.TB) *zone {
	mine := *z
	mine.t = t
	return &mine
}

// delegation returns the records that belong in the parent.
func (z *zone) delegation() []string {
	server := z.absolute(z.nameServer)
	records := []string{
		fmt.Sprintf("%s. %d NS %s", z.name, cmp.Or(z.ttl, 1), server),
		fmt.Sprintf("%s %d A %s", server, cmp.Or(z.ttl, 1), z.address),
	}
	if z.signed {
		records = append(records, z.ds())
	}
	return records
}

func (z *zone) ds() string {
	return z.records("@", dns.TypeDNSKEY)[0].(*dns.DNSKEY).ToDS(dns.SHA256).String()
}

func (z *zone) absolute(name string) string {
	switch {
	case name == "@":
		return dns.Fqdn(z.name)
	case dns.IsFqdn(name):
		return name
	}
	return name + "." + z.name + "."
}

func (z *zone) add(records ...string) {
	z.t.Helper()
	z.replace(nil, records)
}

func (z *zone) remove(records ...string) {
	z.t.Helper()
	z.replace(records, nil)
}

func (z *zone) replace(old, fresh []string) {
	z.t.Helper()
	update := new(dns.Msg).SetUpdate(dns.Fqdn(z.name))
	update.Remove(z.parse(old))
	update.Insert(z.parse(fresh))
	update.SetTsig("update.", dns.HmacSHA256, 300, time.Now().Unix())
	client := dns.Client{Net: "tcp", Timeout: time.Minute, TsigSecret: map[string]string{"update.": tsigSecret}}
	reply, _, err := client.Exchange(update, z.address+":53")
	OK(z.t, err)
	Equal(z.t, "the update", dns.RcodeToString[reply.Rcode], "NOERROR")
}

func (z *zone) parse(lines []string) (records []dns.RR) {
	parser := dns.NewZoneParser(strings.NewReader("$TTL 1\n"+strings.Join(lines, "\n")), dns.Fqdn(z.name), "")
	for record, ok := parser.Next(); ok; record, ok = parser.Next() {
		records = append(records, record)
	}
	OK(z.t, parser.Err())
	return records
}

// records returns what the server gives for that very name and type.
func (z *zone) records(name string, rrtype uint16) []dns.RR {
	z.t.Helper()
	name = z.absolute(name)
	return slices.DeleteFunc(Must(ask(z.address, name, rrtype))(z.t).Answer, func(record dns.RR) bool {
		return record.Header().Rrtype != rrtype || record.Header().Name != name
	})
}

// keysAt returns the keys that the server leads to from a name, by any alias.
func (z *zone) keysAt(name string) (values []string) {
	z.t.Helper()
	for _, record := range Must(ask(z.address, z.absolute(name), dns.TypeTXT))(z.t).Answer {
		if txt, ok := record.(*dns.TXT); ok && strings.HasPrefix(txt.Txt[0], "mir-key=") {
			values = append(values, txt.Txt[0])
		}
	}
	return values
}

// keyRecords returns the keys at _mir-key, to copy to another server.
func (z *zone) keyRecords() (records []string) {
	for _, value := range z.keysAt("_mir-key") {
		records = append(records, "_mir-key TXT "+value)
	}
	return records
}

func (z *zone) serial() uint32 { return z.records("@", dns.TypeSOA)[0].(*dns.SOA).Serial }

// ask shares no code with the program, so that a fault there cannot hide itself.
func ask(address, name string, rrtype uint16) (*dns.Msg, error) {
	query := new(dns.Msg).SetQuestion(dns.Fqdn(name), rrtype).SetEdns0(dns.MaxMsgSize, true)
	reply, _, err := (&dns.Client{Net: "tcp", Timeout: 10 * time.Second}).Exchange(query, address+":53")
	return reply, err
}

func readText(path string) (string, error) {
	content, err := os.ReadFile(path)
	return string(content), err
}
