//go:build linux

package internet

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

const spf = `@ 3600 TXT "v=spf1 -all"`

func (z *zone) apexTTL() uint32 { return z.records("@", dns.TypeTXT)[0].Header().Ttl }

func TestAWildcardCNAMEIsNoAlias(t *testing.T) {
	onEachAuthority(t, func(t *testing.T, program software) {
		z := register(t, zoneSettings{software: program, content: []string{spf, "* CNAME @"}})
		dnsOnly(z).startsAtOnce().isHealthy()
		Equal(t, "keys at _mir-key itself", len(z.records("_mir-key", dns.TypeTXT)), 2)
		Equal(t, "keys at the apex", len(z.keysAt("@")), 0)
		Equal(t, "keys of a subdomain", len(z.keysAt("_mir-key.tenant")), 0)
		Equal(t, "SPF's TTL", z.apexTTL(), 3600)
	})
}

func TestAWildcardCNAMEToAHosterIsNotFollowed(t *testing.T) {
	mainTest(t)
	hoster := register(t, zoneSettings{content: []string{"edge " + wildcardAddress}})
	z := register(t, zoneSettings{content: []string{"* CNAME edge." + hoster.name + "."}})
	newIssuer(t, settings{domain: "pay." + z.name, dns: z.rfc2136()}).isHeldBack("only through the wildcard")

	i := newIssuer(t, settings{domain: z.name, dns: manual})
	changes := strings.Join(i.sync().Manual, "\n")
	Contains(t, changes, "add _mir-key."+z.name+". ")
	lacks(t, changes, hoster.name)
	i.changeByHand(z)
	i.start()
	i.changeByHand(z)
	i.sync()
	i.isHealthy()
}

func TestAnAliasWithTheWildcardsOwnTargetIsFollowed(t *testing.T) {
	onEachAuthority(t, func(t *testing.T, program software) {
		content := []string{"* CNAME keys", "_mir-key CNAME keys", "keys " + wildcardAddress}
		z := register(t, zoneSettings{software: program, content: content})
		Contains(t, dnsOnly(z).startsAtOnce().isHealthy(), "is an alias of keys."+z.name)
		Equal(t, "keys at the target", len(z.records("keys", dns.TypeTXT)), 2)
	})
}

func TestAnAliasToTheApexKeepsTheTTLOfSPF(t *testing.T) {
	onEachAuthority(t, func(t *testing.T, program software) {
		z := register(t, zoneSettings{software: program, content: []string{spf, "_mir-key CNAME @"}})
		i := dnsOnly(z).startsAtOnce()
		i.isHealthy()
		Equal(t, "keys at the apex", len(z.keysAt("@")), 2)
		Equal(t, "SPF's TTL", z.apexTTL(), 3600)
		Equal(t, "changes of a second step", len(i.sync().Changes), 0)
	})
}

func TestADNAMEIsNotWrittenThrough(t *testing.T) {
	onEachAuthority(t, func(t *testing.T, program software) {
		const renaming = "old DNAME new"
		z := register(t, zoneSettings{software: program, signed: true, content: []string{renaming}})
		i := newIssuer(t, settings{domain: "old." + z.name, dns: z.rfc2136()})
		i.isHeldBack("DNAME")
		Equal(t, "keys of the other domain", len(z.keysAt("_mir-key.new")), 0)

		z.remove(renaming)
		i.start().isHealthy()
	})
}

// strandKeys leaves an issuer's keys at the apex, where only a wildcard leads.
func strandKeys(t *testing.T, wildcardTTL int) (*zone, *issuer) {
	const alias = "_mir-key CNAME @"
	z := register(t, zoneSettings{content: []string{`@ TXT "v=spf1 -all"`, alias}})
	i := dnsOnly(z).startsAtOnce()
	z.replace([]string{alias}, []string{fmt.Sprintf("* %d CNAME @", wildcardTTL)})
	return z, i
}

func TestKeysBehindAWildcardMoveWithoutAGap(t *testing.T) {
	mainTest(t)
	z, i := strandKeys(t, 2)
	Contains(t, i.ok("doctor"), "only through a wildcard CNAME")
	keys := z.keysAt("@")

	step := StartProcess(t, i.command("sync"))
	Eventually(t, "the apex has no keys", func() bool {
		atApex := z.keysAt("@")
		found := z.keysAt("_mir-key")
		for _, key := range keys {
			Equal(t, "a key is found", slices.Contains(found, key), true)
		}
		return len(atApex) == 0
	})
	Eventually(t, "the step ends", func() bool { return strings.Contains(step.Output(), "did remove") })
	Equal(t, "values left at the apex", len(z.records("@", dns.TypeTXT)), 1)
	lacks(t, i.isHealthy(), "wildcard")
}

func TestKeysBehindAWildcardOutlastItsTTLUnlessRevoked(t *testing.T) {
	variantTest(t)
	z, i := strandKeys(t, 3600)
	status := i.sync()
	Contains(t, strings.Join(status.Notes, "\n"), "a wildcard gives them to other names")
	Equal(t, "keys at _mir-key itself", len(z.records("_mir-key", dns.TypeTXT)), 2)
	Equal(t, "keys at the apex", len(z.keysAt("@")), 2)
	i.isHealthy()

	stolen := status.Active()
	i.ok("revoke", stolen.Fingerprint, "--yes")
	lacks(t, fmt.Sprint(z.keysAt("@"), z.keysAt("_mir-key")), stolen.Public.TXT())
	i.stranger.accepts(i.sign())
}

func TestALoopOfAliasesIsNamedWithItsFix(t *testing.T) {
	variantTest(t)
	z := register(t, zoneSettings{content: []string{"_mir-key CNAME keys", "keys CNAME _mir-key"}})
	lacks(t, dnsOnly(z).isHeldBack("loop of CNAME records", "remove or correct"), "NS records")
}

func TestAnAliasIntoALapsedDomainIsNotFollowed(t *testing.T) {
	variantTest(t)
	lapsed := newDomain()
	z := register(t, zoneSettings{content: []string{"_mir-key CNAME _mir-key." + lapsed + "."}})
	dnsOnly(z).isHeldBack(lapsed+" does not exist", "whoever registers it")

	i := newIssuer(t, settings{domain: z.name, dns: manual})
	i.isHeldBack(lapsed + " does not exist")
	Equal(t, "records to add by hand", len(i.sync().Manual), 0)
}

func TestAChainOfAliasesLeadsIntoADelegatedSubzone(t *testing.T) {
	variantTest(t)
	side := register(t, zoneSettings{content: []string{"hop CNAME keys.sub"}})
	sub := serveZone(t, zoneSettings{name: "sub." + side.name})
	side.add(sub.delegation()...)
	z := register(t, zoneSettings{content: []string{"_mir-key CNAME " + side.absolute("hop")}})
	newIssuer(t, settings{domain: z.name, dns: sub.rfc2136()}).startsAtOnce().isHealthy()
}
