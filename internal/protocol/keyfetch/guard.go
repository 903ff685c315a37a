package keyfetch

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"
)

var (
	// globalIPv6 leaves out loopback, link-local, unique-local, multicast and NAT64.
	globalIPv6 = netip.MustParsePrefix("2000::/3")
	nat64      = netip.MustParsePrefix("64:ff9b::/96")
	nonPublic  = prefixes(
		"0.0.0.0/8", "10.0.0.0/8", "100.64.0.0/10", "127.0.0.0/8", "169.254.0.0/16", "172.16.0.0/12",
		"192.0.0.0/24", "192.0.2.0/24", "192.88.99.0/24", "192.168.0.0/16", "198.18.0.0/15",
		"198.51.100.0/24", "203.0.113.0/24", "224.0.0.0/3",
		"168.63.129.16/32", // Azure's host endpoint, though it looks public
		"2001::/23", "2001:db8::/32", "2002::/16", "3fff::/20",
	)
)

func prefixes(texts ...string) (list []netip.Prefix) {
	for _, text := range texts {
		list = append(list, netip.MustParsePrefix(text))
	}
	return list
}

// IsAllowed reports whether an address is public, or within AllowNetworks.
func (f *Fetcher) IsAllowed(addr netip.Addr) bool {
	addr = addr.Unmap().WithZone("")
	holds := func(p netip.Prefix) bool { return p.Contains(addr) }
	if slices.ContainsFunc(f.AllowNetworks, holds) {
		return true
	}
	if nat64.Contains(addr) { // as public as the IPv4 address inside it
		return f.IsAllowed(netip.AddrFrom4([4]byte(addr.AsSlice()[12:])))
	}
	return (addr.Is4() || globalIPv6.Contains(addr)) && !slices.ContainsFunc(nonPublic, holds)
}

// permitted resolves host and keeps the addresses that may be dialled.
func (f *Fetcher) permitted(ctx context.Context, host string) ([]netip.Addr, error) {
	addrs, err := f.Resolver.Addresses(ctx, host)
	if err != nil {
		return nil, err
	}
	addrs = slices.DeleteFunc(addrs, func(addr netip.Addr) bool { return !f.AnyAddress && !f.IsAllowed(addr) })
	if len(addrs) == 0 {
		return nil, fmt.Errorf("%s has only non-public addresses, which discovery.allow_networks does not list", host)
	}
	return addrs, nil
}

const (
	maxAddresses = 6
	dialTimeout  = 2 * time.Second
)

// dial connects to the very address that it checked, so a second lookup cannot
// swap in a private one.
func (f *Fetcher) dial(ctx context.Context, network, address string) (conn net.Conn, err error) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	dial := f.Dial
	if dial == nil {
		dial = (&net.Dialer{Timeout: dialTimeout}).DialContext
	}
	if f.Proxy != nil || f.AnyAddress && host == "localhost" {
		return dial(ctx, network, address) // the operator wrote this address
	}
	addrs, err := f.permitted(ctx, host)
	for _, addr := range addrs[:min(len(addrs), maxAddresses)] {
		if conn, err = dial(ctx, network, net.JoinHostPort(addr.Unmap().String(), port)); err == nil {
			break
		}
	}
	return conn, err
}
