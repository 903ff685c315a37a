package daemon

import (
	"encoding/binary"
	"encoding/hex"
	"net/netip"
	"os"
	"os/user"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// This file asks Linux's /proc who holds a port. On other systems it finds nobody.

// occupant is a socket that is in the way of one of our listeners.
type occupant struct {
	address    netip.Addr
	uid, inode string
}

// findOccupants returns the sockets of a network, "tcp" or "udp", that keep us from listening at wanted.
func findOccupants(network string, wanted netip.AddrPort) (found []occupant) {
	const (
		localColumn = 1
		stateColumn = 3
		uidColumn   = 7
		inodeColumn = 9
		listening   = "0A"
	)
	for _, table := range []string{network, network + "6"} {
		text, _ := os.ReadFile("/proc/net/" + table) // without it, nobody is found
		for line := range strings.Lines(string(text)) {
			columns := strings.Fields(line)
			if len(columns) <= inodeColumn || network == "tcp" && columns[stateColumn] != listening {
				continue
			}
			held := parseSocketAddress(columns[localColumn])
			overlaps := held.Addr() == wanted.Addr() || held.Addr().IsUnspecified() || wanted.Addr().IsUnspecified()
			if held.Port() == wanted.Port() && overlaps {
				found = append(found, occupant{held.Addr(), columns[uidColumn], columns[inodeColumn]})
			}
		}
	}
	return found
}

// parseSocketAddress reads hex in which each four bytes of the address are in the machine's order.
func parseSocketAddress(text string) netip.AddrPort {
	hexAddress, hexPort, _ := strings.Cut(text, ":")
	raw, _ := hex.DecodeString(hexAddress) // the heading gives port 0, which is never in use
	port, _ := strconv.ParseUint(hexPort, 16, 16)
	for i := 0; i+4 <= len(raw); i += 4 {
		binary.NativeEndian.PutUint32(raw[i:], binary.BigEndian.Uint32(raw[i:]))
	}
	address, _ := netip.AddrFromSlice(raw)
	return netip.AddrPortFrom(address.Unmap(), uint16(port))
}

const resolved = "systemd-resolved"

// program returns the occupant's name, or "" if this process may not see it.
func (o occupant) program() string {
	if stub := o.address.String(); stub == "127.0.0.53" || stub == "127.0.0.54" {
		return resolved
	}
	descriptors, _ := filepath.Glob("/proc/[0-9]*/fd/*") // the pattern is valid
	for _, descriptor := range descriptors {
		if target, _ := os.Readlink(descriptor); target == "socket:["+o.inode+"]" {
			name, _ := os.ReadFile(filepath.Join(descriptor, "..", "..", "comm"))
			return strings.TrimSpace(string(name))
		}
	}
	return ""
}

func (o occupant) userName() string {
	if owner, err := user.LookupId(o.uid); err == nil {
		return owner.Username
	}
	return o.uid
}

var localRoute = regexp.MustCompile(`([\d.]+)\n\s+/32 host LOCAL`)

// freeAddress returns an address of this host that others can reach and no occupant has, public ones first.
// It reads the routing table, because the systemd unit forbids the netlink socket that lists interfaces.
func freeAddress(occupants []occupant) (best netip.Addr) {
	routes, _ := os.ReadFile("/proc/net/fib_trie") // without it, there is none to suggest
	for _, match := range localRoute.FindAllStringSubmatch(string(routes), -1) {
		address, _ := netip.ParseAddr(match[1])
		taken := slices.ContainsFunc(occupants, func(o occupant) bool { return o.address == address })
		better := !best.IsValid() || best.IsPrivate() && !address.IsPrivate()
		if address.IsGlobalUnicast() && !taken && better {
			best = address
		}
	}
	return best
}
