package config

import (
	"time"

	"github.com/mir-keyd/mir-keyd/internal/protocol/ceiling"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

// room warns of lifetimes that fill a channel within years. It goes by the settings alone; status counts the keys.
func (c *checker) room(d *Domain) {
	const firstKeys = 2
	const inDNS = ceiling.DNS - ceiling.DNSReserve - firstKeys
	const inDocument = ceiling.Document - ceiling.DocumentReserve - firstKeys
	const wayOut = `"mir-keyd keys prune" drops old keys and ends their claims`
	lifetime := d.KeyLifetime.value
	if lifetime <= 0 {
		return
	}

	if d.WellKnown == Off {
		if full, soon := ceiling.Within(inDNS, lifetime); soon {
			c.warn("%s: without a mir.json every key stays in DNS, where BIND resolvers take at most %d; with "+
				"key_lifetime %v, rotation stops after about %s, until %s; raise key_lifetime, or publish a mir.json too",
				d.Name, ceiling.DNS, d.KeyLifetime, roughly(full), wayOut)
		}
		return
	}
	if full, soon := ceiling.Within(inDocument, lifetime); soon {
		c.warn("%s: verifiers read at most %d keys from mir.json; with key_lifetime %v, rotation stops after "+
			"about %s, until %s; raise key_lifetime", d.Name, ceiling.Document, d.KeyLifetime, roughly(full), wayOut)
	}
	switch {
	case d.DNS == nil:
	case d.Overlap.value/lifetime > inDNS:
		c.warn("%s: overlap (%v) keeps more keys valid than DNS has room for (%d), so rotations will wait; lower it",
			d.Name, d.Overlap, ceiling.DNS)
	case d.DNSRetention.value/lifetime+d.Overlap.value/lifetime > inDNS:
		c.warn("%s: dns_retention (%v) would keep over %d keys in DNS, more than BIND resolvers take, so the "+
			"oldest leave it early; mir.json keeps them", d.Name, d.DNSRetention, ceiling.DNS)
	}
}

func roughly(d time.Duration) string {
	if d > day {
		d = d.Truncate(day)
	}
	return typed.FormatDuration(d)
}
