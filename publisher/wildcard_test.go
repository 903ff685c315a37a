package publisher

import (
	"fmt"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/test/dnshost"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/keystore"
)

func TestNoHostIsAskedToEndAWildcardsCover(t *testing.T) {
	dnshost.Each(t, func(t *testing.T, h *dnshost.Host) {
		h.Seed("*."+dnshost.SideZone, "A", "127.0.0.1")
		h.Seed(owner, "CNAME", "_mir-key.pay."+dnshost.SideZone)
		r := hostedRig(t, h)
		const refusal = "pay.side.example resolves only through the wildcard *.side.example"
		for _, dryRun := range []bool{false, true} {
			status := Must(r.Inspect(t.Context(), shop, dryRun))(t)
			Contains(t, fmt.Sprint(status.Problems), refusal)
			Equal(t, "changes", len(status.Changes), 0)
		}
		Contains(t, fmt.Sprint(r.step(0, Goal{}).Problems), refusal)
		Fails(t, r.Challenge(shop, "_acme-challenge.pay."+dnshost.SideZone, "value").Add(t.Context()), refusal)
		Equal(t, "writes", h.Writes.Load(), 0)
	})
}

// The vendors' tokens cover a whole zone, so only there can keys have reached its apex.
func eachVendor(t *testing.T, test func(*testing.T, *dnshost.Host)) {
	t.Run("cloudflare", func(t *testing.T) { test(t, dnshost.Cloudflare(t)) })
	t.Run("route53", func(t *testing.T) { test(t, dnshost.Route53(t)) })
}

func TestKeysBehindAWildcardMoveOnceCachesHaveCaughtUp(t *testing.T) {
	eachVendor(t, func(t *testing.T, h *dnshost.Host) {
		const target, wildcardTTL = "edge." + dnshost.SideZone, 300 * time.Second
		r := hostedRig(t, h)
		h.Seed("*."+dnshost.Zone, "CNAME", target)
		h.Seed(target, "TXT", `"v=spf1 -all"`)
		keys := r.ring().Keys
		for _, key := range keys {
			h.Seed(target, "TXT", `"`+key.Public.TXT()+`"`)
		}
		atTarget := func() int { return len(answerOf(t, h.Addr, target).Records) }

		Contains(t, fmt.Sprint(r.healthy(0, Goal{}).Notes), "keys are at edge.side.example")
		Equal(t, "where the keys are now", answerOf(t, h.Addr, owner).Name, owner)
		Must(Revocation{Fingerprint: keys[1].Fingerprint}.Apply(t.Context(), r.keys, r.ledger, r.now, shop))(t)
		r.healthy(wildcardTTL-briefWait-time.Second, Goal{})
		Equal(t, "values while a cache may lead there, less the revoked key", atTarget(), 2)
		r.healthy(briefWait+time.Second, Goal{})
		Equal(t, "values afterwards", atTarget(), 1)
		Equal(t, "notes", len(r.healthy(0, Goal{}).Notes), 0)
	})
}

func TestAnAliasToANameWithOtherUsesKeepsItsTTL(t *testing.T) {
	eachVendor(t, func(t *testing.T, h *dnshost.Host) {
		const shared = "mail." + dnshost.SideZone
		h.Seed(owner, "CNAME", shared)
		h.Seed(shared, "TXT", `"v=spf1 -all"`)
		hostedRig(t, h).healthy(0, Goal{})
		answer := answerOf(t, h.Addr, shared)
		Equal(t, "values", len(answer.Records), 3)
		for _, record := range answer.Records {
			Equal(t, "TTL", record.Header().Ttl, 300)
		}
	})
}

func TestAResolversCacheIsNoFaultForAsLongAsItMayLast(t *testing.T) {
	start := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	d := &domain{name: shop, wellKnown: "off", provider: "manual"}
	d.policy = keystore.Policy{Lifetime: 90 * day, TTL: 2 * day, DNSOnly: true}
	ring := &keystore.Ring{Domain: shop}
	ring.Advance(start, d.policy, nil)
	ring.Keys[0].State, ring.Keys[0].Activated = keystore.Active, start
	judge := func(lacking *keystore.Key, after time.Duration) Status {
		ring.Findings = keystore.Findings{CheckedAt: start.Add(after), BehindSince: start, Channels: []keystore.Channel{
			{Kind: "dns", Where: "the resolver", Missing: []string{lacking.ShortID()}, Cached: true},
		}}
		return d.status(ring, keystore.Moment{Wall: start.Add(after)})
	}
	within := judge(ring.Active(), 2*day)
	Equal(t, "a fault within the TTL", within.NeedsAttention() || within.Behind, false)
	Contains(t, fmt.Sprint(judge(ring.Active(), 2*day+time.Second).Problems), "lacks the active key")
	Equal(t, "problems for the standby", len(judge(ring.Standby(), 3*day-time.Second).Problems), 0)
	Contains(t, fmt.Sprint(judge(ring.Standby(), 3*day).Problems), "after 3d")
}
