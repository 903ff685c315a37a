//go:build linux

package internet

import (
	"testing"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// goesStale freezes a server of a healthy site, and checks that rotation stops at the first key that it lacks.
func (i *issuer) goesStale(server *site) {
	i.t.Helper()
	i.startsAtOnce()
	server.freeze()
	i.rotate() // to the key that it has already
	i.rotationWaits(server.address)
	Contains(i.t, i.fails("status"), server.address+") does not serve key")
	Contains(i.t, i.fails("doctor"), server.address+") lacks key")
}

func TestASecondAddressWithAnOldFileHoldsUpRotation(t *testing.T) {
	mainTest(t)
	web := newSite(t, newDomain(), t.TempDir()).nginx(briefCaching)
	second := newMirror(web).caddy()
	register(t, zoneSettings{name: web.domain, content: []string{"@ A " + web.address, "@ A " + second.address}})
	i := webOnly(web)
	i.goesStale(second)
	Contains(t, i.stranger.fails("doctor", i.domain), second.address)
	i.stranger.write("hosts", second.address+" "+i.domain)
	i.stranger.accepts(i.sign())

	second.follow(web)
	i.goesOn()
}

func TestAStaleAddressOfTheWWWHostHoldsUpRotation(t *testing.T) {
	variantTest(t)
	www := newSite(t, newDomain(), t.TempDir()).nginx(briefCaching)
	second := newMirror(www).nginx(briefCaching)
	apex := newMirror(www).nginx("return 301 https://www.$host$request_uri;")
	content := []string{"@ A " + apex.address, "www A " + www.address, "www A " + second.address}
	z := register(t, zoneSettings{name: www.domain, content: content})
	i := webOnly(www)
	i.goesStale(second)

	z.remove("www A " + second.address)
	i.goesOn()
}

// ownViews are the ways in which a host comes to have an address for the site that strangers lack.
var ownViews = map[string]func(*site) *issuer{
	"hosts file": func(inner *site) *issuer {
		i := webOnly(inner)
		i.write("hosts", inner.address+" "+inner.domain)
		return i
	},
	"inner resolver": func(inner *site) *issuer {
		company := startUnbound(inner.t, validating, `local-data: "`+inner.domain+` 1 A `+inner.address+`"`)
		return newIssuer(inner.t, settings{domain: inner.domain, webroot: inner.root, resolver: company})
	},
	"inner zone": func(inner *site) *issuer {
		company := startWithInnerZone(inner.t, inner.domain, "@ A "+inner.address)
		return newIssuer(inner.t, settings{domain: inner.domain, webroot: inner.root, resolver: company})
	},
}

func TestAnOwnViewDoesNotHideAStalePublicAddress(t *testing.T) {
	variantTest(t)
	for name, withOwnView := range ownViews {
		t.Run(name, func(t *testing.T) {
			variantTest(t)
			inner := newSite(t, newDomain(), t.TempDir()).nginx(briefCaching)
			public := newMirror(inner).nginx(briefCaching)
			register(t, zoneSettings{name: inner.domain, content: []string{"@ A " + public.address}})
			i := withOwnView(inner)
			i.goesStale(public)

			public.follow(inner)
			i.goesOn()
		})
	}
}

func TestAnOwnViewDoesNotHideAMissingPublicAddress(t *testing.T) {
	variantTest(t)
	for name, withOwnView := range ownViews {
		t.Run(name, func(t *testing.T) {
			variantTest(t)
			z := register(t, zoneSettings{})
			web := newSite(t, z.name, t.TempDir()).nginx(briefCaching)
			i := withOwnView(web)
			i.isHeldBack("has no address in public DNS")

			z.add("@ A " + web.address)
			claim := i.start().sign()
			i.isHealthy()

			z.remove("@ A " + web.address)
			i.soon(1, statusCommand, "has no address in public DNS")
			i.stranger.rejects(claim)
			i.sync()
			i.sign()
		})
	}
}

func TestAnIPv6AddressOutOfReachIsOnlyANote(t *testing.T) {
	variantTest(t)
	for name, address := range map[string]string{"no route": "2001:db8::1", "refused": "::1"} {
		t.Run(name, func(t *testing.T) {
			variantTest(t)
			_, web := registerSite(t, zoneSettings{content: []string{"@ AAAA " + address}})
			i := webOnly(web).startsAtOnce()
			i.rotate()
			note := "cannot reach " + i.domain + " at " + address
			Contains(t, i.isHealthy(), note)
			Contains(t, i.ok("status"), "note: this host "+note)
		})
	}
}

func TestADeadAddressLetsTheFirstKeySignButNoRotation(t *testing.T) {
	variantTest(t)
	dead := newAddress()
	z, web := registerSite(t, zoneSettings{content: []string{"@ A " + dead}})
	i := webOnly(web).startsAtOnce()
	i.rotationWaits(dead)
	Contains(t, i.fails("status"), dead, "bring that server back")
	Contains(t, i.fails("doctor"), dead, "bring that server back")

	z.remove("@ A " + dead)
	i.goesOn()
}

func TestASearchDomainWithAWildcardMisleadsNobody(t *testing.T) {
	variantTest(t)
	_, web := registerSite(t, zoneSettings{})
	decoy := newSite(t, web.domain, t.TempDir()).nginx(briefCaching)
	cluster := register(t, zoneSettings{content: []string{"* A " + decoy.address}})
	search := []string{"nameserver " + world.local.address, "search " + cluster.name, "options ndots:5"}

	i := webOnly(web)
	i.write("resolv.conf", search...)
	i.stranger.write("resolv.conf", search...)
	lacks(t, i.startsAtOnce().isHealthy(), decoy.address)

	// Here the name has no address of its own, so only the search domain gives it one.
	i = dnsOnly(register(t, zoneSettings{}))
	i.write("resolv.conf", search...)
	lacks(t, i.startsAtOnce().isHealthy(), decoy.address, "certificate")
}

func TestAnAliasLeadsToEveryAddressOfItsTarget(t *testing.T) {
	variantTest(t)
	parent := newDomain()
	inner := newSite(t, "pay."+parent, t.TempDir()).nginx(briefCaching)
	public := newSite(t, inner.domain, t.TempDir()).nginx(briefCaching)
	hoster := register(t, zoneSettings{content: []string{"edge A " + public.address}})
	register(t, zoneSettings{name: parent, content: []string{"pay CNAME edge." + hoster.name + "."}})
	i := ownViews["inner resolver"](inner)
	Contains(t, i.fails("sync"), public.address, "404")

	// A target that cannot be looked up is not one without an address.
	hoster.stop()
	serveZone(t, zoneSettings{address: hoster.address}) // which refuses the hoster's zone
	i.resolver.forget()
	Contains(t, i.notes(), "from this host's resolver alone")
}

func TestARemovedAddressIsWaitedFor(t *testing.T) {
	variantTest(t)
	web := newSite(t, newDomain(), t.TempDir()).nginx(briefCaching)
	empty := newSite(t, web.domain, t.TempDir()).nginx(briefCaching)
	stale := "@ 7200 A " + empty.address
	z := register(t, zoneSettings{name: web.domain, content: []string{"@ 7200 A " + web.address, stale}})
	r := startUnbound(t, validating)
	i := newIssuer(t, settings{domain: z.name, webroot: web.root, resolver: r})
	Equal(t, "can sign", i.sync().CanSign, false)

	z.remove(stale)
	r.forget() // but strangers' resolvers do not
	i.startsAtOnce()
	Contains(t, i.ok("keys", "history"), "caches may lack it for 2h")
}
