//go:build linux

package internet

import (
	"testing"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestASignedZoneOnBINDBehindNginx(t *testing.T) {
	smokeTest(t)
	z, web := registerSite(t, zoneSettings{software: bind, signed: true})
	i := newIssuer(t, settings{domain: z.name, webroot: web.root, dns: z.rfc2136()}).startsAtOnce()
	Contains(t, i.isHealthy(), "are protected by DNSSEC", "mir.json and DNS agree")
	i.rotate()

	web.stop()
	i.stranger.accepts(i.sign())
}

func TestAnUnsignedZoneOnKnotBehindCaddy(t *testing.T) {
	smokeTest(t)
	web := newSite(t, newDomain(), t.TempDir()).caddy()
	z := register(t, zoneSettings{name: web.domain, content: []string{"@ A " + web.address}})
	i := newIssuer(t, settings{domain: z.name, webroot: web.root, dns: z.rfc2136()}).startsAtOnce()
	report := i.isHealthy()
	Contains(t, report, "are unprotected", "finds the same keys")
	lacks(t, report, "delegation", "not checked")
	i.stranger.soon(0, []string{"doctor", z.name}, "mir.json and DNS agree")
}
