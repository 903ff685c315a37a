//go:build linux

package internet

import (
	"fmt"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/miekg/dns"

	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// resolver is a recursive resolver that knows only the private root.
type resolver struct {
	t       testing.TB
	address string
	process *Process
	start   func() *Process
}

const (
	validating    = `module-config: "validator iterator"`
	nonValidating = `module-config: "iterator"`
)

// startUnbound takes lines for the end of its server section.
func startUnbound(t testing.TB, lines ...string) *resolver {
	t.Helper()
	r := &resolver{t: t, address: newAddress()}
	dir := t.TempDir()
	settings := WriteFile(t, dir, "unbound.conf", fmt.Sprintf(`remote-control:
control-enable: no
server:
interface: %[1]s
outgoing-interface: %[1]s
directory: %q
root-hints: %q
trust-anchor: ". DS %s"
username: ""
chroot: ""
pidfile: ""
use-syslog: no
do-ip6: no
do-not-query-localhost: no
local-zone: "test." nodefault
infra-host-ttl: 1
infra-cache-min-rtt: 1000
incoming-num-tcp: 100
outgoing-range: 256
%s
`, r.address, dir, world.hints, world.anchor, strings.Join(lines, "\n")))
	r.start = func() *Process {
		process := StartProcess(t, exec.Command(need.Program(t, "unbound"), "-d", "-c", settings))
		process.Await(t, "Unbound listens", func() bool { return Listening(r.address + ":53") })
		return process
	}
	r.process = r.start()
	return r
}

// startBINDResolver validates, and has BIND's default limits. zones are its own.
func startBINDResolver(t testing.TB, zones ...string) *resolver {
	t.Helper()
	r := &resolver{t: t, address: newAddress()}
	dir := t.TempDir()
	anchor := strings.Fields(world.anchor)
	zones = append(zones,
		`zone "." { type hint; file "hints"; };`,
		fmt.Sprintf(`trust-anchors { . static-ds %s %q; };`, strings.Join(anchor[:3], " "), anchor[3]))
	const options = "recursion yes; allow-recursion { 127.0.0.0/8; }; dnssec-validation yes;"
	r.start = func() *Process { return startNamed(t, dir, r.address, options, strings.Join(zones, "\n")) }
	r.process = r.start()
	return r
}

func (r *resolver) stop() { r.process.Stop(syscall.SIGKILL) }

// forget empties the cache, in place of waiting for it.
func (r *resolver) forget() {
	r.stop()
	r.process = r.start()
}

// rcode asks for a name's TXT records, which also puts the answer in the cache.
func (r *resolver) rcode(name string) string {
	r.t.Helper()
	return dns.RcodeToString[Must(ask(r.address, name, dns.TypeTXT))(r.t).Rcode]
}

func onEachResolver(t *testing.T, test func(t *testing.T, start func() *resolver)) {
	variantTest(t)
	t.Run("Unbound", func(t *testing.T) {
		variantTest(t)
		test(t, func() *resolver { return startUnbound(t, validating) })
	})
	t.Run("BIND", func(t *testing.T) {
		variantTest(t)
		test(t, func() *resolver { return startBINDResolver(t) })
	})
}

// startWithInnerZone starts a company's resolver, which takes one zone from an inner server.
func startWithInnerZone(t testing.TB, name string, content ...string) *resolver {
	inner := serveZone(t, zoneSettings{name: name, nameServer: "intranet", content: content})
	return startUnbound(t, nonValidating, "stub-zone:", "name: "+name, "stub-addr: "+inner.address)
}
