//go:build linux

package internet

import (
	"fmt"
	"strings"
	"testing"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func checkServers(address string) string { return "\ncheck_servers = ['" + address + ":53']" }

func resolvers(address string) string { return "resolvers = ['" + address + ":53']" }

// notes takes a step that must leave a key signing and every channel in order.
func (i *issuer) notes() string {
	i.t.Helper()
	status := i.sync()
	Equal(i.t, "can sign", status.CanSign, true)
	Equal(i.t, "problems", strings.Join(status.Problems, "\n"), "")
	return strings.Join(status.Notes, "\n")
}

func TestCheckServersServeAZoneThatNoParentKnows(t *testing.T) {
	variantTest(t)
	z := serveZone(t, zoneSettings{})
	i := newIssuer(t, settings{domain: z.name, dns: z.rfc2136() + checkServers(z.address)})
	Equal(t, "notes", i.notes(), "")

	for address, note := range map[string]string{
		world.local.address: "does not know the zone",
		newAddress():        "does not answer",
	} {
		i.discovery = resolvers(address)
		i.configure()
		Contains(t, i.notes(), "not checked through a recursive resolver", note)
	}
}

func TestAnAuthorityNamedAsTheResolverLeavesTheDelegationUnchecked(t *testing.T) {
	variantTest(t)
	z, web := registerSite(t, zoneSettings{})
	i := newIssuer(t, settings{domain: z.name, webroot: web.root, dns: z.rfc2136(), discovery: resolvers(z.address)})
	notes := i.notes()
	Contains(t, notes, "the delegation of "+z.name+" is not checked", "from this host's resolver alone")
	lacks(t, notes, "its own copy")
}

func TestTheZoneSettingMustHoldTheRecords(t *testing.T) {
	variantTest(t)
	z := register(t, zoneSettings{})
	i := newIssuer(t, settings{domain: z.name, dns: z.rfc2136() + "\nzone = 'other.test'"})
	Contains(t, i.fails("sync"), "is outside dns.zone")

	// With it, a write needs no lookup.
	i.dns = fmt.Sprintf("%s\nzone = %q", z.rfc2136(), z.name)
	i.configure()
	i.startsAtOnce()
	z.add("_mir-key.loop CNAME _mir-key.loop")
	looped := newIssuer(t, settings{domain: "loop." + z.name, dns: i.dns})
	Contains(t, looped.fails("sync"), "the name servers: ", "loop of CNAME")
}

func TestAFirewallAndAnInnerCopyLeaveNothingToGoBy(t *testing.T) {
	variantTest(t)
	z, public := registerHiddenPrimary(t, zoneSettings{}, nil)
	block(t, public)
	i := newIssuer(t, settings{domain: z.name, dns: z.rfc2136(), discovery: resolvers(z.address)})
	Contains(t, i.fails("sync"), "does not answer")
	i.fails(signCommand...)
}

func TestALookAtVeryManyAddressesIsBounded(t *testing.T) {
	variantTest(t)
	z, web := registerSite(t, zoneSettings{})
	for range 40 {
		z.add("@ A " + newAddress())
	}
	status := webOnly(web).sync()
	Contains(t, strings.Join(status.Notes, "\n"), "has 41 addresses, of which 32 are looked at")
	Equal(t, "addresses looked at", len(status.Channels), 32)
}
