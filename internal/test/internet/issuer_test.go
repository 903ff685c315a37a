//go:build linux

package internet

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
	"github.com/mir-keyd/mir-keyd/publisher"
)

type settings struct {
	domain string
	// webroot is where mir.json goes. Without one, the domain has none.
	webroot string
	// dns is the domain's DNS section, if it has one.
	dns string
	// ttl defaults to a second.
	ttl string
	// resolver is the system's, by default the shared one.
	resolver *resolver
	// discovery and tail are TOML for those places in the file.
	discovery, tail string
}

const manual = "provider = 'manual'"

func (z *zone) rfc2136() string {
	return fmt.Sprintf(`provider = 'rfc2136'
server = '%s:53'
tsig_name = 'update'
tsig_secret_file = 'tsig'`, z.address)
}

// builtin returns settings under which the daemon serves a domain's keys at address.
func builtin(domain, address string) settings {
	return settings{
		domain: domain,
		dns:    "provider = 'builtin'",
		tail:   fmt.Sprintf("[dns_server]\nlisten = '%s:53'\nnameservers = ['keys.%s']", address, domain),
	}
}

// issuer is an installation for one domain, and a stranger who checks its claims.
type issuer struct {
	host
	settings
	stranger host
}

func newIssuer(t testing.TB, s settings) *issuer {
	i := &issuer{
		host:     newHost(t, cmp.Or(s.resolver, world.local)),
		settings: s,
		stranger: newHost(t, world.public),
	}
	i.write("tsig", tsigSecret)
	i.configure()
	return i
}

// dnsOnly returns an issuer that publishes in a zone, and nowhere else.
func dnsOnly(z *zone) *issuer { return newIssuer(z.t, settings{domain: z.name, dns: z.rfc2136()}) }

// webOnly returns an issuer that publishes on a site, and nowhere else.
func webOnly(s *site) *issuer { return newIssuer(s.t, settings{domain: s.domain, webroot: s.root}) }

func (i *issuer) configure() {
	lines := []string{
		fmt.Sprintf("[local]\nlisten = '%s:8471'", newAddress()),
		discoverySettings(),
		i.discovery,
		fmt.Sprintf("[[domain]]\nname = %q\nttl = %q", i.domain, cmp.Or(i.ttl, "1s")),
	}
	if i.webroot != "" {
		lines = append(lines, fmt.Sprintf("webroot = %q", i.webroot))
	}
	if i.dns != "" {
		lines = append(lines, "[domain.dns]", i.dns)
	}
	i.write("mir-keyd.toml", append(lines, i.tail)...)
}

func (i *issuer) serve() *Process {
	i.t.Helper()
	daemon := StartProcess(i.t, i.command("serve"))
	daemon.Await(i.t, "it serves", func() bool { return strings.Contains(daemon.Output(), "msg=serving") })
	return daemon
}

var (
	signCommand   = []string{"sign", "--type", "mir.transaction.completed", "--user-id", "customer"}
	statusCommand = []string{"status"}
	doctorCommand = []string{"doctor"}
)

func (i *issuer) sign() string {
	i.t.Helper()
	return i.ok(signCommand...)
}

// sync takes one step, whether or not that finds problems.
func (i *issuer) sync() publisher.Status {
	i.t.Helper()
	output, _ := i.command("sync", "--json").Output() // the status has the problems
	var statuses []publisher.Status
	OK(i.t, json.Unmarshal(output, &statuses))
	return statuses[0]
}

// start takes steps until the first key signs.
func (i *issuer) start() *issuer {
	i.t.Helper()
	poll(i.t, func() error {
		if status := i.sync(); !status.CanSign {
			return fmt.Errorf("it cannot sign: %q %q %q", status.Problems, status.Waiting, status.Notes)
		}
		return nil
	})
	return i
}

// startsAtOnce checks that one step is enough.
func (i *issuer) startsAtOnce() *issuer {
	i.t.Helper()
	if status := i.sync(); !status.CanSign {
		i.t.Fatalf("it cannot sign: %q %q %q", status.Problems, status.Waiting, status.Notes)
	}
	return i
}

// isHealthy checks that status, doctor and the stranger all find nothing wrong, and returns what doctor says.
func (i *issuer) isHealthy() string {
	i.t.Helper()
	i.stranger.accepts(i.sign())
	i.soon(0, statusCommand)
	return i.soon(0, doctorCommand)
}

// isHeldBack checks that no first key signs, and that status and doctor both name the cause.
func (i *issuer) isHeldBack(cause ...string) (doctorSays string) {
	i.t.Helper()
	Equal(i.t, "can sign", i.sync().CanSign, false)
	i.fails(signCommand...)
	i.soon(1, statusCommand, cause...)
	return i.soon(1, doctorCommand, cause...)
}

func (i *issuer) rotate() {
	i.t.Helper()
	i.ok("rotate", "--wait", "--timeout", "30s")
}

// rotationWaits checks that the next key's wait for caches has not even begun, and that the active key still serves.
func (i *issuer) rotationWaits(cause ...string) {
	i.t.Helper()
	output := i.fails("rotate", "--wait", "--timeout", "2s")
	Contains(i.t, output, "has not been seen on every channel")
	lacks(i.t, output, "caches may lack")
	Contains(i.t, output, cause...)
	i.stranger.accepts(i.sign())
}

// goesOn checks that a mended fault holds up nothing.
func (i *issuer) goesOn() {
	i.t.Helper()
	i.rotate()
	i.isHealthy()
}

// changeByHand does in a zone what the issuer asks its operator to.
func (i *issuer) changeByHand(z *zone) {
	i.t.Helper()
	for _, change := range i.sync().Manual {
		if record, isAddition := strings.CutPrefix(change, "add "); isAddition {
			z.add(record)
		} else {
			z.remove(strings.TrimPrefix(change, "remove "))
		}
	}
}
