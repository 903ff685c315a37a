// Package dnshost starts DNS hosts for tests: real BIND and Knot, and mocks of the
// Cloudflare and Route 53 APIs. All serve the same two zones, and can fail alike.
package dnshost

import (
	"sync/atomic"
	"testing"
)

// The zones that every host serves.
const (
	Zone     = "shop.example."
	SideZone = "side.example."
)

// InternationalZone is bücher.example, which only the mocks serve.
const InternationalZone = "xn--bcher-kva.example."

var mockZones = []string{Zone, SideZone, InternationalZone}

// zoneRecords are a zone's records before any test adds to them.
func zoneRecords(zone string) []string {
	return []string{
		zone + " 60 SOA ns." + zone + " admin." + zone + " 1 3600 600 86400 1",
		zone + " 60 NS ns." + zone, "ns." + zone + " 60 A 127.0.0.1", zone + " 60 A 127.0.0.1",
	}
}

// Host is a DNS host.
type Host struct {
	// Addr is its authoritative server.
	Addr string
	// Endpoint is where updates go, and Secret what they need.
	Endpoint, Secret string
	// Settings is the content of a [domain.dns] section, less check_servers.
	Settings string
	// Seed adds a record behind the provider's back. data is as in a zone file.
	Seed func(name, rrtype, data string)

	// Writes counts the updates that arrived.
	Writes atomic.Int64
	// LoseReply makes the next update apply, and then go unanswered.
	LoseReply atomic.Bool
	// RefuseReads fails reading through the provider, but not writing.
	RefuseReads atomic.Bool
	// RecordsOnly has a mock refuse to describe a zone, as for credentials with the least rights.
	RecordsOnly atomic.Bool
	// Down fails everything that goes through the provider.
	Down atomic.Bool
}

// Each runs a test against each host.
func Each(t *testing.T, test func(*testing.T, *Host)) {
	for name, start := range map[string]func(testing.TB) *Host{"bind": BIND, "knot": Knot, "cloudflare": Cloudflare, "route53": Route53} {
		t.Run(name, func(t *testing.T) { test(t, start(t)) })
	}
}
