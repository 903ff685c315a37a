//go:build linux

package internet

import (
	"testing"

	"github.com/miekg/dns"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// Nothing listens at the addresses in these zones.
const wildcardAddress = "A 127.2.0.1"

func TestANameThatLivesOnAWildcardKeepsIt(t *testing.T) {
	variantTest(t)
	for name, c := range map[string]struct {
		zone   zoneSettings
		host   string
		rrtype uint16
		data   string
		// explicit are the names that need records of their own.
		explicit []string
	}{
		"BIND":   {zoneSettings{software: bind}, "pay", dns.TypeA, wildcardAddress, []string{"pay"}},
		"signed": {zoneSettings{signed: true}, "pay", dns.TypeA, wildcardAddress, []string{"pay"}},
		"AAAA":   {zoneSettings{}, "pay", dns.TypeAAAA, "AAAA ::1", []string{"pay"}},
		"MX":     {zoneSettings{}, "pay", dns.TypeMX, "MX 10 ns", []string{"pay"}},
		"deeper": {zoneSettings{}, "pay.eu", dns.TypeA, wildcardAddress, []string{"pay.eu", "eu"}},
	} {
		t.Run(name, func(t *testing.T) {
			variantTest(t)
			c.zone.content = []string{"* " + c.data}
			z := register(t, c.zone)
			i := newIssuer(t, settings{domain: c.host + "." + z.name, dns: z.rfc2136()})
			serial := z.serial()
			lacks(t, i.fails("sync", "--dry-run"), "would set")
			report := i.isHeldBack("only through the wildcard *."+z.name, "explicit records for "+i.domain)
			Equal(t, "serial", z.serial(), serial)

			for _, name := range c.explicit {
				Contains(t, report, " "+name+"."+z.name+" ")
				z.add(name + " " + c.data) // with the wildcard's very data
			}
			i.startsAtOnce().isHealthy()
			Equal(t, "the name's records", len(z.records(c.host, c.rrtype)), 1)
		})
	}
}

func TestAWildcardBelowTheApexIsKeptToo(t *testing.T) {
	variantTest(t)
	z := register(t, zoneSettings{content: []string{"*.eu " + wildcardAddress}})
	newIssuer(t, settings{domain: "pay.eu." + z.name, dns: z.rfc2136()}).isHeldBack("wildcard *.eu." + z.name)
	Equal(t, "addresses", len(z.records("pay.eu", dns.TypeA)), 1)

	// That wildcard never answered for its own parent, or for names elsewhere.
	for _, name := range []string{"eu.", "pay.us."} {
		newIssuer(t, settings{domain: name + z.name, dns: z.rfc2136()}).startsAtOnce()
	}
}

func TestManualAsksForNoRecordThatEndsAWildcard(t *testing.T) {
	mainTest(t)
	z := register(t, zoneSettings{content: []string{"* " + wildcardAddress}})
	i := newIssuer(t, settings{domain: "pay." + z.name, dns: manual})
	i.isHeldBack("wildcard")
	Equal(t, "changes by hand", len(i.sync().Manual), 0)

	z.add("pay " + wildcardAddress)
	i.changeByHand(z)
	i.start()
	i.changeByHand(z)
	i.sync()
	i.isHealthy()
}

func TestBuiltinWarnsAgainstADelegationThatEndsAWildcard(t *testing.T) {
	variantTest(t)
	z := register(t, zoneSettings{content: []string{"* " + wildcardAddress}})
	address := newAddress()
	i := newIssuer(t, builtin("pay."+z.name, address))
	i.isHeldBack("only through the wildcard")

	z.add("pay "+wildcardAddress, "keys.pay A "+address, "_mir-key.pay NS keys.pay")
	i.serve()
	i.start().isHealthy()
}

func TestDoctorNamesAWildcardThatWasLostEarlier(t *testing.T) {
	variantTest(t)
	z := register(t, zoneSettings{content: []string{"* " + wildcardAddress, "pay " + wildcardAddress}})
	i := newIssuer(t, settings{domain: "pay." + z.name, dns: z.rfc2136()}).startsAtOnce()
	lacks(t, i.isHealthy(), "wildcard")

	z.remove("pay " + wildcardAddress)
	i.rotate()
	Contains(t, i.isHealthy(), "the wildcard *."+z.name+" does not answer for it")
}
