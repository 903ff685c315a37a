package daemon

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"syscall"
)

// The settings that name a listener's address.
const (
	localListen     = "local.listen"
	publicListen    = "public.listen"
	challengeListen = "public.acme.http_listen"
	dnsListen       = "dns_server.listen"
)

// explainListen adds the cause and the fix to a failure to listen.
func explainListen(setting string, err error) error {
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return fmt.Errorf("%w; %s", err, explainInUse(setting, err))
	case errors.Is(err, syscall.EACCES):
		return fmt.Errorf("%w; ports under 1024 need root or CAP_NET_BIND_SERVICE; or change %s", err, setting)
	case errors.Is(err, syscall.EADDRNOTAVAIL):
		return fmt.Errorf("%w; this host has no such address; behind NAT, give %s the private one", err, setting)
	}
	return fmt.Errorf("%s: %w", setting, err)
}

func explainInUse(setting string, err error) string {
	network, wanted := failedAddress(err)
	occupants := findOccupants(network, wanted)
	running := "is mir-keyd running already? If not, "
	if len(occupants) == 0 {
		return running + wayAround(setting, "", wanted.Port(), nil)
	}

	first := occupants[0]
	program := first.program()
	held := netip.AddrPortFrom(first.address, wanted.Port())
	fix := wayAround(setting, program, wanted.Port(), occupants)
	switch program {
	case "mir-keyd", filepath.Base(os.Args[0]):
		return running + "change " + setting
	case "":
		// The local listener comes first, so a second daemon stops there.
		if setting == localListen {
			return running + fix
		}
		return fmt.Sprintf(`a program of the user %s holds %s ("sudo ss -lntup" names it); %s`,
			first.userName(), held, fix)
	}
	return fmt.Sprintf("%s holds %s; %s", program, held, fix)
}

// failedAddress returns what a failed listen asked for. It is zero for a Unix socket.
func failedAddress(err error) (network string, wanted netip.AddrPort) {
	failure, ok := errors.AsType[*net.OpError](err)
	if !ok {
		return "", wanted
	}
	socket, ok := failure.Addr.(interface{ AddrPort() netip.AddrPort })
	if !ok {
		return "", wanted
	}
	address := socket.AddrPort().Addr().Unmap()
	if !address.IsValid() {
		address = netip.IPv4Unspecified()
	}
	return failure.Addr.Network(), netip.AddrPortFrom(address, socket.AddrPort().Port())
}

// wayAround says how a listener can live beside the program that holds its port.
func wayAround(setting, program string, port uint16, occupants []occupant) string {
	ownAddress := fmt.Sprintf(`set %s = "ADDRESS:%d", with the address at which others reach this host`, setting, port)
	if address := freeAddress(occupants); address.IsValid() {
		ownAddress = fmt.Sprintf(`set %s = "%s:%d", or another address at which others reach this host`,
			setting, address, port)
	}
	beyondLoopback := slices.ContainsFunc(occupants, func(o occupant) bool { return !o.address.IsLoopback() })
	everywhere := slices.ContainsFunc(occupants, func(o occupant) bool { return o.address.IsUnspecified() })

	switch {
	case setting == publicListen:
		return `to run behind that web server, set public.listen = "127.0.0.1:8470" and public.tls = "off", ` +
			"and have it pass /.well-known/mir.json there; or change public.listen to a free address"
	case setting == challengeListen:
		return `set public.acme.http_listen = "127.0.0.1:8480" and have that web server pass ` +
			`/.well-known/acme-challenge/ there; or use challenge = "tls-alpn-01"`
	case setting != dnsListen:
		return "change " + setting
	case program == "dnsmasq" && beyondLoopback:
		return `give dnsmasq "bind-interfaces" and "listen-address=127.0.0.1", then ` + ownAddress
	case everywhere:
		return "have it listen on loopback only, then " + ownAddress
	}
	return ownAddress
}
