//go:build linux

package internet

import (
	"testing"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestLookingBeforeTheFirstWriteCachesNoAbsence(t *testing.T) {
	onEachResolver(t, func(t *testing.T, start func() *resolver) {
		z := register(t, zoneSettings{negativeTTL: anHour})
		r := start()
		i := newIssuer(t, settings{domain: z.name, dns: z.rfc2136(), resolver: r})
		i.fails("doctor")
		Contains(t, i.ok("sync", "--dry-run"), "would set")
		i.fails("status")
		newHost(t, r).fails("doctor", z.name) // without a server in the settings

		i.startsAtOnce()
		Equal(t, "the resolver's answer", r.rcode("_mir-key."+z.name), "NOERROR")
		neighbour := newHost(t, r)
		neighbour.write("claim.json", i.sign())
		neighbour.ok("verify", "claim.json")
		i.isHealthy()
	})
}

func TestAnAbsenceThatOthersCachedDoesNotHoldUpTheFirstKey(t *testing.T) {
	onEachResolver(t, func(t *testing.T, start func() *resolver) {
		for _, signed := range []bool{false, true} {
			z := register(t, zoneSettings{negativeTTL: anHour, signed: signed})
			r := start()
			Equal(t, "the resolver's answer", r.rcode("_mir-key."+z.name), "NXDOMAIN")
			i := newIssuer(t, settings{domain: z.name, dns: z.rfc2136(), resolver: r, ttl: "1h"}).startsAtOnce()
			Contains(t, i.isHealthy(), "still has an older answer")
		}
	})
}

func TestACachedAbsenceDoesNotExcuseAnInnerView(t *testing.T) {
	onEachResolver(t, func(t *testing.T, start func() *resolver) {
		z := register(t, zoneSettings{software: bind, splitView: true, negativeTTL: anHour})
		r := start()
		Equal(t, "the resolver's answer", r.rcode("_mir-key."+z.name), "NXDOMAIN")
		i := newIssuer(t, settings{domain: z.name, dns: z.rfc2136(), resolver: r, ttl: "1h"})
		i.isHeldBack("an inner and an outer view")

		z.joinViews()
		i.start().isHealthy()
	})
}

func TestRevokingAllDoesNotWaitForTheResolversCache(t *testing.T) {
	onEachResolver(t, func(t *testing.T, start func() *resolver) {
		for _, signed := range []bool{false, true} {
			z := register(t, zoneSettings{signed: signed, negativeTTL: anHour})
			r := start()
			i := newIssuer(t, settings{domain: z.name, dns: z.rfc2136(), resolver: r, ttl: "1h"}).startsAtOnce()
			stolen := i.sign()
			i.ok("revoke", "--all", "--yes") // the stranger has not asked yet, and so has nothing in its cache
			Contains(t, i.isHealthy(), "still has an older answer")
			i.stranger.rejects(stolen)
		}
	})
}

func TestTheLookBeforeAWriteLeavesNoOldKeysInTheCache(t *testing.T) {
	variantTest(t)
	z := register(t, zoneSettings{})
	r := startUnbound(t, validating)
	i := newIssuer(t, settings{domain: z.name, dns: z.rfc2136(), resolver: r, ttl: "1h"}).startsAtOnce()
	r.forget()
	i.ok("revoke", "--all", "--yes")
	newHost(t, r).accepts(i.sign())
}
