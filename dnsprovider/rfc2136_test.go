package dnsprovider_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/libdns/libdns"

	"github.com/mir-keyd/mir-keyd/internal/test/dnshost"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func eachRealServer(t *testing.T, test func(subject)) {
	for label, start := range map[string]func(testing.TB) *dnshost.Host{"bind": dnshost.BIND, "knot": dnshost.Knot} {
		t.Run(label, func(t *testing.T) {
			h := start(t)
			test(subject{t, h, tsig(h)})
		})
	}
}

func TestRFC2136NamesAWrongZone(t *testing.T) {
	eachRealServer(t, func(s subject) {
		for zone, relative := range map[string]string{"example.": "_mir-key.shop", owner: "@"} {
			_, err := s.AppendRecords(s.Context(), zone, []libdns.Record{libdns.TXT{Name: relative, Text: "ours"}})
			Fails(s, err, "in the zone shop.example", "dns.zone")
		}
		Equal(s, "writes", s.Writes.Load(), 0)
	})
}

func TestRFC2136TakesNoWildcardsValueForTheNames(t *testing.T) {
	eachRealServer(t, func(s subject) {
		s.Seed("*."+dnshost.Zone, "TXT", `"anywhere"`)
		Equal(s, "values", len(Must(s.GetTXT(s.Context(), dnshost.Zone, name))(s)), 0)
		OK(s, s.remove("anywhere"))
		Equal(s, "writes", s.Writes.Load(), 0)
		OK(s, s.add("anywhere"))
		s.holds("anywhere")
	})
}

func TestRFC2136WaitsForAWriteToShow(t *testing.T) {
	for label, start := range map[string]func(testing.TB) *dnshost.Host{
		"inline signing": dnshost.InlineSigningBIND,
		"a secondary":    func(t testing.TB) *dnshost.Host { return dnshost.ForwardingBIND(t, true) },
	} {
		t.Run(label, func(t *testing.T) {
			h := start(t)
			h.Endpoint = h.Addr // the relay's delay would hide the lag
			s := subject{t, h, tsig(h)}
			var values []string
			for started := time.Now(); len(values) < 90 && time.Since(started) < time.Second; {
				values = append(values, fmt.Sprint("value", len(values)))
				OK(t, s.add(values[len(values)-1]))
			}
			s.holds(values...)
		})
	}
}

func TestRFC2136PointsFromALateSecondaryToThePrimary(t *testing.T) {
	secondary := tsig(dnshost.ForwardingBIND(t, false))
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
	defer cancel()
	_, err := secondary.AppendRecords(ctx, dnshost.Zone, records(time.Minute, "ours"))
	Fails(t, err, "secondary", "dns.server", "ns.shop.example")
}
