// Package txt reads and writes TXT values as the vendors' APIs spell them.
package txt

import (
	"fmt"
	"strings"

	"github.com/libdns/libdns"
	"github.com/miekg/dns"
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

// Owner returns a record's full name, in lower case with a trailing dot.
func Owner(name, zone string) string {
	return dns.CanonicalName(libdns.AbsoluteName(name, dns.Fqdn(zone)))
}
