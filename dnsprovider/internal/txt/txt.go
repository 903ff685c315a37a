// Package txt reads and writes TXT values as the vendors' APIs spell them.
package txt

import (
	"fmt"
	"strings"

	"github.com/libdns/libdns"
	"github.com/miekg/dns"

	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

// Unquote reads a value that is bare, quoted, or split into quoted strings.
func Unquote(content string) string {
	if strings.HasPrefix(content, `"`) && !strings.ContainsAny(content, "\r\n") {
		if rr, err := dns.NewRR(". TXT " + content); err == nil {
			return strings.Join(rr.(*dns.TXT).Txt, "")
		}
	}
	return content
}

// Quote writes a value that has passed [Records].
func Quote(text string) string { return `"` + text + `"` }

// Records checks that records are TXT values that need no escaping or splitting,
// as keys and ACME challenges are. An empty value, which to libdns means "all", is refused.
func Records(records []libdns.Record) ([]libdns.RR, error) {
	var checked []libdns.RR
	for _, record := range records {
		rr := record.RR()
		special := func(r rune) bool { return r < ' ' || r > '~' || r == '"' || r == '\\' }
		if rr.Type != "TXT" || rr.Data == "" || len(rr.Data) > 255 || strings.ContainsFunc(rr.Data, special) {
			return nil, fmt.Errorf("record %s: only plain TXT values of 1 to 255 characters are supported", rr.Name)
		}
		checked = append(checked, rr)
	}
	return checked, nil
}

// Zone returns a zone's name in lower-case ASCII, with a trailing dot.
func Zone(zone string) string { return typed.Name(zone) + "." }

// Owner returns a record's full name, in the same form.
func Owner(name, zone string) string { return typed.Name(libdns.AbsoluteName(name, Zone(zone))) + "." }

// InZone reports whether a full name is the zone's or lies beneath it, however either is spelt.
func InZone(name, zone string) bool { return dns.IsSubDomain(Zone(zone), typed.Name(name)+".") }
