//go:build linux

package internet

import (
	"cmp"
	"fmt"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/miekg/dns"

	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// software is the program that serves a zone. Knot is the default, as it starts sooner.
type software int

const (
	knot software = iota
	bind
)

func onEachAuthority(t *testing.T, test func(*testing.T, software)) {
	variantTest(t)
	for name, program := range map[string]software{"Knot": knot, "BIND": bind} {
		t.Run(name, func(t *testing.T) {
			variantTest(t)
			test(t, program)
		})
	}
}

const tsigSecret = "b25seSBmb3IgdGhlIHByaXZhdGUgaW50ZXJuZXQgISE="

func (z *zone) start() {
	z.t.Helper()
	if z.software == bind {
		z.process = startNamed(z.t, z.dir, z.address, "recursion no; dnssec-validation no;", z.bindZones())
	} else {
		settings := WriteFile(z.t, z.dir, "knot.conf", z.knotSettings())
		z.process = StartProcess(z.t, exec.Command(need.Program(z.t, "knotd"), "-c", settings))
	}
	z.process.Await(z.t, "the zone is served", func() bool {
		reply, err := ask(z.address, z.name, dns.TypeSOA)
		if err != nil || len(reply.Answer) == 0 {
			return false
		}
		return !z.signed || len(reply.Answer) > 1 && len(z.records("@", dns.TypeNSEC)) > 0
	})
}

func (z *zone) stop() { z.process.Stop(syscall.SIGTERM) }

func (z *zone) knotSettings() string {
	return fmt.Sprintf(`server:
  rundir: %[1]q
  listen: %[2]s@53
  udp-workers: 1
  tcp-workers: 1
  background-workers: 1
log:
  - target: stderr
    any: warning
database:
  storage: %[1]q
key:
  - id: update
    algorithm: hmac-sha256
    secret: %[3]s
acl:
  - id: update
    key: update
    action: update
policy:
  - id: quick
    single-type-signing: on
    dnskey-ttl: %[6]d
zone:
  - domain: %[4]q
    file: "%[1]s/zone"
    acl: update
    dnssec-signing: %[5]t
    dnssec-policy: quick
`, z.dir, z.address, tsigSecret, z.name, z.signed, cmp.Or(z.ttl, 1))
}

func (z *zone) bindZones() string {
	const policy = `dnssec-policy quick { dnskey-ttl 1; keys { csk lifetime unlimited algorithm 13; }; };`
	const hints = `zone "." { type hint; file "hints"; };`
	primary := func(file string) string {
		signing := ""
		if z.signed {
			signing = "dnssec-policy quick; inline-signing no;"
		}
		return fmt.Sprintf(`zone %q { type primary; file %q; allow-update { key update; }; %s }; %s`,
			z.name, file, signing, hints)
	}
	if !z.splitView {
		return policy + primary("zone")
	}
	return policy + fmt.Sprintf("view inner { match-clients { 127.0.0.1; }; %s };\nview outer { %s };",
		primary("zone"), primary("outer"))
}

func startNamed(t testing.TB, dir, address, options, zones string) *Process {
	t.Helper()
	ip(t, "address replace "+address+"/8 dev lo") // BIND listens only where an interface has the address
	WriteFile(t, dir, "hints", Must(readText(world.hints))(t))
	settings := WriteFile(t, dir, "named.conf", fmt.Sprintf(`options {
	directory %q;
	pid-file none;
	session-keyfile none;
	notify no;
	automatic-interface-scan no;
	max-cache-size 4m;
	listen-on { %s; };
	listen-on-v6 { none; };
	query-source address %[2]s;
	%s
};
controls { };
key update { algorithm hmac-sha256; secret %q; };
%s
`, dir, address, options, tsigSecret, zones))
	process := StartProcess(t, exec.Command(need.Program(t, "named"), "-4", "-g", "-n", "1", "-c", settings))
	process.Await(t, "BIND runs", func() bool { return strings.Contains(process.Output(), " running\n") })
	return process
}
