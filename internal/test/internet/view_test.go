//go:build linux

package internet

import (
	"fmt"
	"testing"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// joinViews shows everyone the copy that took the updates.
func (z *zone) joinViews() {
	z.stop()
	z.splitView = false
	z.start()
}

func TestKeysInAnInnerViewDoNotSign(t *testing.T) {
	mainTest(t)
	z := register(t, zoneSettings{software: bind, splitView: true})
	i := dnsOnly(z)
	i.isHeldBack("an inner and an outer view")
	Equal(t, "keys in the inner view", len(z.keysAt("_mir-key")), 2)

	z.joinViews()
	i.start().isHealthy()
}

func TestAnOuterViewThatStopsFollowingHoldsUpRotation(t *testing.T) {
	variantTest(t)
	z := register(t, zoneSettings{software: bind})
	i := dnsOnly(z).startsAtOnce()
	z.content = z.keyRecords()
	z.stop()
	z.splitView = true
	WriteFile(t, z.dir, "outer", z.text())
	z.start()

	i.rotate()
	i.rotationWaits("the resolver")
	i.soon(1, doctorCommand, "an inner and an outer view")

	z.joinViews()
	i.goesOn()
}

func TestAResolverWithAnInnerCopyOfTheZoneHoldsUpNothing(t *testing.T) {
	variantTest(t)
	for name, startCompany := range map[string]func(t *testing.T, domain, file string) *resolver{
		"BIND": func(t *testing.T, domain, file string) *resolver {
			return startBINDResolver(t, fmt.Sprintf("zone %q { type primary; file %q; };", domain, file))
		},
		"Unbound": func(t *testing.T, domain, file string) *resolver {
			return startUnbound(t, validating, "auth-zone:", "name: "+domain, "zonefile: "+file)
		},
	} {
		t.Run(name, func(t *testing.T) {
			variantTest(t)
			z := register(t, zoneSettings{})
			inner := zoneSettings{name: z.name, nameServer: "intranet", address: newAddress()}
			serveZone(t, inner)
			company := startCompany(t, z.name, WriteFile(t, t.TempDir(), "inner", inner.text()))
			i := newIssuer(t, settings{domain: z.name, dns: z.rfc2136(), resolver: company}).startsAtOnce()
			i.rotate()
			Contains(t, i.isHealthy(), "answers from its own copy of the zone")

			// Without a server in the settings, only the parent leads to the public copy.
			i.dns = manual
			i.configure()
			Equal(t, "changes by hand", len(i.sync().Manual), 0)
			i.isHealthy()
		})
	}
}

func TestAnInnerZoneForJustTheSiteHoldsUpNothing(t *testing.T) {
	variantTest(t)
	parent := newDomain()
	web := newSite(t, "pay."+parent, t.TempDir()).nginx(briefCaching)
	register(t, zoneSettings{name: parent, content: []string{"pay A " + web.address}})
	company := startWithInnerZone(t, web.domain, "@ A "+web.address)
	i := newIssuer(t, settings{domain: web.domain, webroot: web.root, resolver: company})
	lacks(t, i.startsAtOnce().isHealthy(), "resolver alone")
}

func TestAResolversOwnRecordDoesNotHideTheZone(t *testing.T) {
	variantTest(t)
	z := register(t, zoneSettings{negativeTTL: anHour})
	company := startUnbound(t, validating, `local-data: "`+z.name+` 1 A `+newAddress()+`"`)
	i := newIssuer(t, settings{domain: z.name, dns: manual, resolver: company})
	i.changeByHand(z)
	lacks(t, i.startsAtOnce().isHealthy(), "older answer")
}

func TestKeysInASignedInnerViewDoNotSign(t *testing.T) {
	variantTest(t)
	z := register(t, zoneSettings{software: bind, splitView: true, signed: true})
	dnsOnly(z).isHeldBack("an inner and an outer view")
}

func TestRecordsByHandAreLookedForWhereTheParentPoints(t *testing.T) {
	variantTest(t)
	z := register(t, zoneSettings{content: []string{"_mir-key CNAME public"}})
	company := startWithInnerZone(t, z.name, "_mir-key CNAME inner")
	i := newIssuer(t, settings{domain: z.name, dns: manual, resolver: company})
	Contains(t, i.ok("sync"), "add public."+z.name)
}
