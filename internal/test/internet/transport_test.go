//go:build linux

package internet

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestANameServerWithOnlyIPv6IsOnlyANote(t *testing.T) {
	variantTest(t)
	z := register(t, zoneSettings{content: []string{"@ NS ns6", "ns6 AAAA 2001:db8::53"}})
	i := dnsOnly(z).startsAtOnce()
	i.rotate()
	for _, report := range []string{i.isHealthy(), i.ok("status")} {
		Contains(t, report, "no route to ns6."+z.name)
	}
}

// registerWithoutTCP returns a zone whose listed server hangs up on TCP, and the way to mend that.
func registerWithoutTCP(t testing.TB) (z *zone, open func()) {
	z = serveZone(t, zoneSettings{})
	public := newAddress()
	z.replace([]string{"ns A " + z.address}, []string{"ns A " + public})
	var isOpen atomic.Bool
	serveDNS(t, public, func(w dns.ResponseWriter, query *dns.Msg) {
		network := w.RemoteAddr().Network()
		if network == "tcp" && !isOpen.Load() {
			_ = w.Close()
			return
		}
		if reply, _, err := (&dns.Client{Net: network}).Exchange(query, z.address+":53"); err == nil {
			reply.Compress = true
			_ = w.WriteMsg(reply) // the client may have given up
		}
	})
	listServer(z, "ns", public)
	return z, func() { isOpen.Store(true) }
}

// pad adds a value to _mir-key that takes as much room as some keys would.
func (z *zone) pad(keys int) {
	text := fmt.Sprintf("%03d%s ", z.serial(), strings.Repeat("x", 60))
	z.add("_mir-key TXT " + strings.Repeat(text, keys))
}

func TestRotationStopsBeforeKeysOutgrowAZoneWithoutTCP(t *testing.T) {
	variantTest(t)
	z, open := registerWithoutTCP(t)
	i := dnsOnly(z).startsAtOnce()
	z.pad(9)
	Contains(t, i.isHealthy(), "open TCP port 53")

	z.pad(5)
	Contains(t, i.fails("rotate", "--wait", "--timeout", "2s"), "waits for TCP port 53")
	Contains(t, i.fails("status"), "open TCP port 53")
	Contains(t, i.fails("doctor"), "open TCP port 53")
	i.ok("revoke", i.sync().Active().Fingerprint, "--yes")
	i.stranger.accepts(i.sign())

	open()
	i.goesOn()
}

func TestKeysThatOutgrewAZoneWithoutTCPAreNotBlamedOnThisHost(t *testing.T) {
	variantTest(t)
	z, _ := registerWithoutTCP(t)
	i := dnsOnly(z).startsAtOnce()
	z.pad(20)
	poll(t, func() error {
		if problems := strings.Join(i.sync().Problems, "\n"); !strings.Contains(problems, "open TCP port 53") {
			return fmt.Errorf("the problems are %q", problems)
		}
		return nil
	})
	lacks(t, i.fails("doctor"), "though its resolver can")
}
