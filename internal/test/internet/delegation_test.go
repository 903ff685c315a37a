//go:build linux

package internet

import (
	"testing"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// listServer has the registry alone list one more server for a zone, and returns the way to undo that.
func listServer(z *zone, name, address string) (undo func()) {
	records := []string{z.name + ". NS " + z.absolute(name), z.absolute(name) + " A " + address}
	world.registry.with(z.t).add(records...)
	return func() { world.registry.with(z.t).remove(records...) }
}

func TestAFormerHostInTheDelegationHoldsBackTheFirstKey(t *testing.T) {
	mainTest(t)
	z := register(t, zoneSettings{})
	former := serveZone(t, zoneSettings{name: z.name, nameServer: "former"})
	delist := listServer(z, "former", former.address)
	i := dnsOnly(z)
	Contains(t, i.isHeldBack("former."+z.name), "lacks key", "at the registrar")

	delist()
	former.stop()
	i.start().isHealthy()
}

func TestAFormerHostInTheDelegationHoldsUpRotation(t *testing.T) {
	variantTest(t)
	z := register(t, zoneSettings{})
	i := dnsOnly(z).startsAtOnce()
	former := serveZone(t, zoneSettings{name: z.name, nameServer: "former", content: z.keyRecords()})
	delist := listServer(z, "former", former.address)
	i.rotate()
	i.rotationWaits("former." + z.name)
	Contains(t, i.fails("doctor"), "former."+z.name+" lacks key")

	delist()
	former.stop()
	i.goesOn()
}

func TestAFormerHostLeadsToAFormerWebServer(t *testing.T) {
	variantTest(t)
	z, web := registerSite(t, zoneSettings{})
	old := newMirror(web).nginx(briefCaching)
	former := serveZone(t, zoneSettings{name: z.name, nameServer: "former", content: []string{"@ A " + old.address}})
	listServer(z, "former", former.address)
	i := webOnly(web)
	i.goesStale(old)

	old.follow(web)
	i.goesOn()
}

func TestStaleGlueHoldsBackTheFirstKey(t *testing.T) {
	variantTest(t)
	z := register(t, zoneSettings{})
	former := serveZone(t, zoneSettings{name: z.name})
	former.replace([]string{"ns A " + former.address}, []string{"ns A " + z.address})
	stale := []string{z.absolute("ns") + " A " + former.address}
	current := []string{z.absolute("ns") + " A " + z.address}
	world.registry.with(t).replace(current, stale)
	i := dnsOnly(z)
	i.isHeldBack(former.address)

	world.registry.with(t).replace(stale, current)
	i.start().isHealthy()
}

func TestALameServerThatOnlyTheParentListsIsOnlyANote(t *testing.T) {
	variantTest(t)
	z := register(t, zoneSettings{})
	listServer(z, "dead", newAddress())
	listServer(z, "refusing", serveZone(t, zoneSettings{}).address)
	i := dnsOnly(z).start()
	i.rotate()
	for _, report := range []string{i.isHealthy(), i.ok("status")} {
		Contains(t, report, "lists dead."+z.name+", which does not serve")
		Contains(t, report, "lists refusing."+z.name+", which does not serve")
	}
}

func TestADelegationThatOneServerLacksHoldsBackTheFirstKey(t *testing.T) {
	variantTest(t)
	daemon := newAddress()
	second := newAddress()
	const delegation = "_mir-key NS keys"
	shared := []string{"@ NS ns2", "ns2 A " + second, "keys A " + daemon}
	z := register(t, zoneSettings{content: append(shared, delegation)})
	behind := serveZone(t, zoneSettings{
		name:       z.name,
		address:    second,
		nameServer: "ns2",
		content:    []string{"@ NS ns", "ns A " + z.address, "keys A " + daemon},
	})
	listServer(z, "ns2", second)
	i := newIssuer(t, builtin(z.name, daemon))
	i.serve()
	i.isHeldBack("ns2." + z.name)

	behind.add(delegation)
	i.start().isHealthy()
}

func TestAnAliasThatOneServerLacksHoldsBackTheFirstKey(t *testing.T) {
	variantTest(t)
	const alias = "_mir-key CNAME keys"
	z := register(t, zoneSettings{content: []string{alias}})
	former := serveZone(t, zoneSettings{name: z.name, nameServer: "former"})
	listServer(z, "former", former.address)
	i := dnsOnly(z)
	i.sync()
	for _, key := range z.keysAt("keys") {
		former.add("keys TXT " + key)
	}
	Contains(t, i.isHeldBack("former."+z.name), "former."+z.name+" lacks key")

	former.add(alias)
	i.start().isHealthy()
}

func TestALapsedDomainDoesNotSign(t *testing.T) {
	variantTest(t)
	z := serveZone(t, zoneSettings{})
	i := dnsOnly(z)
	i.isHeldBack("sends verifiers nowhere")

	world.registry.with(t).add(z.delegation()...)
	i.start().isHealthy()
}

func TestADelegationToNothingButALameServerIsAProblem(t *testing.T) {
	variantTest(t)
	z := serveZone(t, zoneSettings{})
	listServer(z, "lame", serveZone(t, zoneSettings{}).address)
	Contains(t, dnsOnly(z).fails("sync"), "problem: lame."+z.name, "REFUSED")
}

func TestUpdatesSentToTheParentOfASubzoneNameItsServer(t *testing.T) {
	variantTest(t)
	z := register(t, zoneSettings{})
	sub := serveZone(t, zoneSettings{name: "pay." + z.name})
	z.add(sub.delegation()...)
	i := newIssuer(t, settings{domain: sub.name, dns: z.rfc2136()})
	i.isHeldBack("delegates "+sub.name+" to ns."+sub.name, "dns.server")
}
