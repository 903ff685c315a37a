package dnshost

import (
	"fmt"
	"net"
	"os/exec"
	"testing"

	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// These servers accept an update before they serve it.

// InlineSigningBIND starts a named that serves signed copies of its zones.
func InlineSigningBIND(t testing.TB) *Host {
	const zone = `type primary; allow-update { key mir-keyd; }; dnssec-policy default; inline-signing yes;`
	return startNamed(t, FreeAddr(t), zone)
}

// ForwardingBIND starts a secondary that passes updates to a hidden primary. Without
// notify, it sees no change for an hour.
func ForwardingBIND(t testing.TB, notify bool) *Host {
	primary, secondary := FreeAddr(t), FreeAddr(t)
	zone := `type primary; allow-update { key mir-keyd; }; allow-transfer { any; };`
	if notify {
		zone += fmt.Sprintf(` notify explicit; notify-delay 0; also-notify { %s };`, namedAddress(secondary))
	}
	startNamed(t, primary, zone)
	zone = fmt.Sprintf(`type secondary; primaries { %s }; masterfile-format text; allow-update-forwarding { any; };`,
		namedAddress(primary))
	return startNamed(t, secondary, zone)
}

func namedAddress(addr string) string {
	host, port, _ := net.SplitHostPort(addr)
	return host + " port " + port + ";"
}

func startNamed(t testing.TB, addr, zoneSettings string) *Host {
	dir := t.TempDir()
	settings := namedOptions(dir, addr)
	for _, zone := range []string{Zone, SideZone} {
		settings += fmt.Sprintf("zone %q { file \"%[1]szone\"; %s };\n", zone, zoneSettings)
	}
	path := WriteFile(t, dir, "named.conf", settings)
	// With one thread, named signs an update before it reads the next query.
	return startPrimary(t, dir, addr, exec.Command(need.Program(t, "named"), "-g", "-4", "-n", "8", "-c", path))
}
