//go:build linux

package internet

import (
	"crypto"
	"testing"
	"time"

	"github.com/miekg/dns"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// withAndWithoutValidation gives the issuer each kind of resolver. The stranger's always validates.
func withAndWithoutValidation(t *testing.T, test func(t *testing.T, mode string)) {
	variantTest(t)
	for name, mode := range map[string]string{"validating": validating, "non-validating": nonValidating} {
		t.Run(name, func(t *testing.T) {
			variantTest(t)
			test(t, mode)
		})
	}
}

// zoneKey signs records as a zone's own signer would.
type zoneKey struct {
	*dns.DNSKEY
	private crypto.Signer
}

func newZoneKey(t testing.TB, domain string) zoneKey {
	public := &dns.DNSKEY{
		Hdr:       dns.RR_Header{Name: domain + ".", Rrtype: dns.TypeDNSKEY, Class: dns.ClassINET, Ttl: 1},
		Flags:     dns.ZONE | dns.SEP,
		Protocol:  3,
		Algorithm: dns.ECDSAP256SHA256,
	}
	return zoneKey{public, Must(public.Generate(256))(t).(crypto.Signer)}
}

func (k zoneKey) ds() string { return k.ToDS(dns.SHA256).String() }

// signByHand serves a zone again with fixed signatures, which end at the given time.
func (z *zone) signByHand(key zoneKey, records []string, end time.Time) {
	z.content = append([]string{
		key.String(),
		"@ NSEC _mir-key NS SOA RRSIG NSEC DNSKEY",
		"_mir-key NSEC ns TXT RRSIG NSEC",
		"ns NSEC @ A RRSIG NSEC",
	}, records...)
	sets := map[dns.RR_Header][]dns.RR{}
	for _, record := range z.parse([]string{z.text()}) {
		sets[*record.Header()] = append(sets[*record.Header()], record)
	}
	for header, set := range sets {
		signature := &dns.RRSIG{
			Hdr:        dns.RR_Header{Ttl: header.Ttl},
			Algorithm:  key.Algorithm,
			KeyTag:     key.KeyTag(),
			SignerName: key.Hdr.Name,
			Inception:  uint32(end.AddDate(0, -1, 0).Unix()),
			Expiration: uint32(end.Unix()),
		}
		OK(z.t, signature.Sign(key.private, set))
		z.content = append(z.content, signature.String())
	}
	z.stop()
	z.dir = shortDir(z.t)
	WriteFile(z.t, z.dir, "zone", z.text())
	z.start()
}

func TestDoctorSaysWhetherDNSSECProtectsTheKeys(t *testing.T) {
	withAndWithoutValidation(t, func(t *testing.T, mode string) {
		signed := register(t, zoneSettings{signed: true})
		island := serveZone(t, zoneSettings{signed: true})
		world.registry.with(t).add(island.delegation()[:2]...) // all but the DS record
		child := serveZone(t, zoneSettings{name: "eu." + signed.name})
		signed.add(child.delegation()...)
		unsigned := register(t, zoneSettings{})
		signed.add("_mir-key.alias CNAME keys." + unsigned.name + ".")

		r := startUnbound(t, mode)
		for _, c := range []struct {
			domain string
			host   *zone
			want   string
		}{
			{signed.name, signed, "are protected"},
			{island.name, island, "are unprotected"},
			{child.name, child, "are unprotected"},
			{"alias." + signed.name, unsigned, "are unprotected"},
		} {
			i := newIssuer(t, settings{domain: c.domain, dns: c.host.rfc2136(), resolver: r}).startsAtOnce()
			Contains(t, i.isHealthy(), "_mir-key."+c.domain+" "+c.want)
		}
	})
}

func TestAStaleDSRecordHoldsBackTheFirstKey(t *testing.T) {
	withAndWithoutValidation(t, func(t *testing.T, mode string) {
		z := serveZone(t, zoneSettings{signed: true})
		stale := newZoneKey(t, z.name).ds()
		world.registry.with(t).add(append(z.delegation()[:2], stale)...)
		r := startUnbound(t, mode)
		i := newIssuer(t, settings{domain: z.name, dns: z.rfc2136(), resolver: r})
		i.isHeldBack("bogus", "matches none of the zone's keys")

		world.registry.with(t).replace([]string{stale}, []string{z.ds()})
		r.forget()
		i.stranger = newHost(t, startUnbound(t, validating))
		Contains(t, i.start().isHealthy(), "are protected")
	})
}

func TestAStaleDSRecordHoldsBackAKeyOnASite(t *testing.T) {
	withAndWithoutValidation(t, func(t *testing.T, mode string) {
		z, web := registerSite(t, zoneSettings{})
		stale := newZoneKey(t, z.name).ds()
		world.registry.with(t).add(stale)
		r := startUnbound(t, mode)
		i := newIssuer(t, settings{domain: z.name, webroot: web.root, resolver: r})
		report := i.isHeldBack("bogus", "matches none of the zone's keys")
		lacks(t, report, "port 443")

		world.registry.with(t).remove(stale)
		r.forget()
		Contains(t, i.start().isHealthy(), "address records of "+z.name+" are unprotected")
	})
}

func TestExpiredSignaturesAreReportedAndStopNoActiveKey(t *testing.T) {
	withAndWithoutValidation(t, func(t *testing.T, mode string) {
		z := register(t, zoneSettings{})
		r := startUnbound(t, mode)
		i := newIssuer(t, settings{domain: z.name, dns: z.rfc2136(), resolver: r}).startsAtOnce()
		records := z.keyRecords()
		key := newZoneKey(t, z.name)
		z.signByHand(key, records, time.Now().AddDate(0, 0, -7))
		world.registry.with(t).add(key.ds())
		r.forget()
		public := startUnbound(t, validating)
		i.stranger = newHost(t, public)

		Contains(t, i.fails("rotate"), "bogus")
		Contains(t, i.fails("status"), "bogus", "has expired")
		Contains(t, i.fails("doctor"), "bogus", "has expired")
		i.stranger.rejects(i.sign())

		z.signByHand(key, records, time.Now().AddDate(0, 0, 7))
		r.forget()
		public.forget()
		i.sync()
		Contains(t, i.isHealthy(), "are protected")
	})
}
