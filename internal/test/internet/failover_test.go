//go:build linux

package internet

import (
	"testing"
	"time"

	"github.com/miekg/dns"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// listDeadResolvers puts two resolvers that never answer ahead of the host's own.
func (h host) listDeadResolvers() {
	var lines []string
	for range 2 {
		address := newAddress()
		relay(h.t, address, func(*dns.Msg, bool) *dns.Msg { return nil })
		lines = append(lines, "nameserver "+address)
	}
	h.write("resolv.conf", append(lines, "nameserver "+world.local.address)...)
}

func TestDeadResolversDoNotHideAFormerHost(t *testing.T) {
	variantTest(t)
	z := register(t, zoneSettings{})
	former := serveZone(t, zoneSettings{name: z.name, nameServer: "former"})
	listServer(z, "former", former.address)
	i := dnsOnly(z)
	i.listDeadResolvers()
	report := i.ok("sync")
	Contains(t, report, "former."+z.name+" does not serve key")
	lacks(t, report, "not checked", " signs\n")
}

func TestDeadResolversDoNotHideAHealthySite(t *testing.T) {
	variantTest(t)
	_, web := registerSite(t, zoneSettings{})
	i := webOnly(web)
	i.listDeadResolvers()
	report := i.ok("sync")
	Contains(t, report, " signs\n")
	lacks(t, report, "resolver alone")

	i.stranger.listDeadResolvers()
	i.stranger.write("claim.json", i.sign())
	i.stranger.ok("verify", "claim.json")
}

func TestAResolverThatFailsOnSOAQuestionsBelowTheApexHoldsUpNothing(t *testing.T) {
	variantTest(t)
	z := register(t, zoneSettings{content: []string{"pay A " + newAddress()}})
	faulty := &resolver{address: newAddress()}
	relay(t, faulty.address, func(query *dns.Msg, _ bool) *dns.Msg {
		if question := query.Question[0]; question.Qtype == dns.TypeSOA && question.Name == z.absolute("pay") {
			return new(dns.Msg).SetRcode(query, dns.RcodeServerFailure)
		}
		return forward(query, world.local.address)
	})
	i := newIssuer(t, settings{domain: "pay." + z.name, dns: manual, resolver: faulty})
	i.changeByHand(z)
	i.startsAtOnce()
	i.stranger.accepts(i.sign())
}

func TestASlowResolverDoesNotHideAFormerHost(t *testing.T) {
	variantTest(t)
	z := register(t, zoneSettings{})
	former := serveZone(t, zoneSettings{name: z.name, nameServer: "former"})
	listServer(z, "former", former.address)
	distant := &resolver{address: newAddress()}
	relay(t, distant.address, func(query *dns.Msg, _ bool) *dns.Msg {
		time.Sleep(600 * time.Millisecond) // the few questions about the parent then take over two seconds
		return forward(query, world.local.address)
	})
	i := newIssuer(t, settings{domain: z.name, dns: z.rfc2136(), resolver: distant})
	report := i.ok("sync")
	Contains(t, report, "former."+z.name+" does not serve key")
	lacks(t, report, "not checked", " signs\n")
}
