//go:build linux

package internet

import (
	"net"
	"strings"
	"sync"
	"testing"

	"github.com/miekg/dns"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

var makeRoomForRules sync.Once

// block refuses the issuers' packets to an address, and returns the way to undo that. Resolvers still get there.
func block(t testing.TB, address string) (undo func()) {
	makeRoomForRules.Do(func() {
		ip(t, "rule add priority 100 lookup local")
		ip(t, "rule delete priority 0")
	})
	rule := "priority 10 from 127.0.0.1 to " + address + " prohibit"
	ip(t, "rule add "+rule)
	return func() { ip(t, "rule delete "+rule) }
}

// relay answers on port 53 of address with whatever answer returns.
func relay(t testing.TB, address string, answer func(query *dns.Msg, fromIssuer bool) *dns.Msg) {
	serveDNS(t, address, func(w dns.ResponseWriter, query *dns.Msg) {
		client, _, _ := net.SplitHostPort(w.RemoteAddr().String())
		if reply := answer(query, client == "127.0.0.1"); reply != nil {
			_ = w.WriteMsg(reply) // the client may have given up
		}
	})
}

func serveDNS(t testing.TB, address string, handler dns.HandlerFunc) {
	packets := Must(net.ListenPacket("udp", address+":53"))(t)
	streams := Must(net.Listen("tcp", address+":53"))(t)
	for _, server := range []*dns.Server{{PacketConn: packets}, {Listener: streams}} {
		server.Handler = handler
		go func() { _ = server.ActivateAndServe() }() // it ends with its socket
	}
	t.Cleanup(func() {
		_ = packets.Close()
		_ = streams.Close()
	})
}

func forward(query *dns.Msg, address string) *dns.Msg {
	reply, _, _ := (&dns.Client{Net: "tcp"}).Exchange(query, address+":53") // no reply is passed on as none
	return reply
}

// registerHiddenPrimary returns a zone whose listed server is a relay. inside answers the issuer there.
func registerHiddenPrimary(t testing.TB, s zoneSettings, inside func(*dns.Msg) *dns.Msg) (z *zone, public string) {
	z = serveZone(t, s)
	public = newAddress()
	z.replace([]string{"ns A " + z.address}, []string{"ns A " + public})
	relay(t, public, func(query *dns.Msg, fromIssuer bool) *dns.Msg {
		if fromIssuer && inside != nil {
			return inside(query)
		}
		return forward(query, z.address)
	})
	listServer(z, "ns", public)
	return z, public
}

func TestAHostThatReachesOnlyItsResolverSigns(t *testing.T) {
	mainTest(t)
	z, public := registerHiddenPrimary(t, zoneSettings{negativeTTL: anHour}, nil)
	open := block(t, public)
	i := dnsOnly(z)
	i.fails("doctor")
	i.startsAtOnce()
	for _, report := range []string{i.isHealthy(), i.ok("status")} {
		Contains(t, report, "this host's firewall")
		lacks(t, report, "take it out", "older answer")
	}

	open()
	lacks(t, i.isHealthy(), "firewall")
}

func TestAHostThatReachesOnlyItsResolverRotatesByHand(t *testing.T) {
	variantTest(t)
	z, public := registerHiddenPrimary(t, zoneSettings{}, nil)
	block(t, public)
	i := newIssuer(t, settings{domain: z.name, dns: manual})
	i.changeByHand(z)
	i.start()
	i.rotate()
	i.rotationWaits("by hand")
	i.changeByHand(z)
	i.rotate()
	i.stranger.accepts(i.sign())
}

func TestAResolverThatAnswersInPlaceOfTheAuthorityIsNotTakenForIt(t *testing.T) {
	variantTest(t)
	z, _ := registerHiddenPrimary(t, zoneSettings{}, func(query *dns.Msg) *dns.Msg {
		query.RecursionDesired = true
		return forward(query, world.local.address)
	})
	i := dnsOnly(z).start()
	i.rotate()
	report := i.isHealthy()
	Contains(t, report, "is not authoritative", "this host's firewall")
	lacks(t, report, "take it out")
}

func TestADeadNameServerIsNotBlamedOnTheFirewall(t *testing.T) {
	variantTest(t)
	z := register(t, zoneSettings{})
	r := startBINDResolver(t) // it gives up on a closed port at once
	i := newIssuer(t, settings{domain: z.name, dns: z.rfc2136(), resolver: r}).startsAtOnce()
	z.stop()
	r.forget()
	problems := strings.Join(i.sync().Problems, "\n")
	Contains(t, problems, "its name servers are up")
	lacks(t, i.fails("status")+i.fails("doctor"), "though its resolver can")
	i.sign()

	z.start()
	r.forget()
	i.goesOn()
}

func TestASiteBehindAFirewallIsNotTakenToHaveNoAddress(t *testing.T) {
	variantTest(t)
	z, public := registerHiddenPrimary(t, zoneSettings{}, nil)
	web := newSite(t, z.name, t.TempDir()).nginx(briefCaching)
	block(t, public)
	i := webOnly(web)
	i.write("hosts", web.address+" "+z.name)
	Contains(t, i.fails("sync"), "has no address in public DNS") // the resolver still shows that

	z.add("@ A " + web.address)
	Contains(t, i.start().isHealthy(), "from this host's resolver alone")
}
