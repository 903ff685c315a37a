package config

import (
	"slices"

	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

func (c *checker) erasureRequests() {
	domains := c.Registry.HonourErasures
	for i := range domains {
		if domains[i] == "*" {
			continue
		}
		c.hostName("registry.honour_erasures", &domains[i])
		if !c.holdsClaimsOf(domains[i]) {
			c.warn("registry.honour_erasures lists %s, whose requests are refused; add it to registry.accept",
				domains[i])
		}
	}
}

// holdsClaimsOf runs before the [[domain]] sections have been checked.
func (c *checker) holdsClaimsOf(domain string) bool {
	isOwn := slices.ContainsFunc(c.Domains, func(d *Domain) bool { return typed.Name(d.Name) == domain })
	isMirrored := slices.ContainsFunc(c.Mirrors, func(m Mirror) bool { return slices.Contains(m.Domains, domain) })
	return isOwn || isMirrored || slices.Contains(c.Registry.Accept, domain) || slices.Contains(c.Registry.Accept, "*")
}
