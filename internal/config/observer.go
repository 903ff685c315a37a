package config

import (
	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	"github.com/mir-keyd/mir-keyd/internal/protocol/keyfetch"
	"github.com/mir-keyd/mir-keyd/internal/protocol/sight"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// Observer returns the way to look at a domain from outside. settings is nil for another's domain.
func Observer(domain string, settings *Domain, discovery *verifier.Discovery) *sight.Observer {
	observer := &sight.Observer{
		Domain:  domain,
		Locator: dnsquery.Locator{Resolver: discovery.Resolvers},
		Fetcher: keyfetch.Fetcher{
			Resolver:      discovery.Resolvers,
			RootCAs:       discovery.RootCAs,
			AllowNetworks: discovery.AllowNetworks,
			AnyAddress:    settings != nil,
			Proxy:         discovery.Proxy,
			Dial:          discovery.Dial,
		},
	}
	if settings == nil {
		return observer
	}
	observer.URL = settings.CheckURL
	if dns := settings.DNS; dns != nil {
		observer.Zone = dns.Zone
		observer.Builtin = dns.Provider == Builtin
		observer.Locator.Check = dns.CheckServers
		if dns.Server != "" {
			observer.Locator.Known = []string{dns.Server}
		}
	}
	return observer
}
