package doctor

import (
	"context"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

// checkDNS returns the keys that any name server serves.
func (e Examination) checkDNS(ctx context.Context, r *Report) (all []claim.PublicKey) {
	name := claim.TXTLabel + "." + e.domain
	sights := e.sights(ctx, r, name)
	served := make([][]claim.PublicKey, len(sights))
	for i, sight := range sights {
		served[i] = readSight(r, sight)
		for _, public := range served[i] {
			if !slices.Contains(all, public) {
				all = append(all, public)
			}
		}
	}
	for i, sight := range sights {
		for _, public := range all {
			if sight.Err == nil && !slices.Contains(served[i], public) {
				r.add(Problem, "name-server", "wait for the zone transfer; if this lasts, check that server's replication",
					"%s lacks key %.8s, which another name server has", sight.Where, public.Fingerprint())
			}
		}
	}
	if len(all) == 0 {
		r.add(e.dnsLevel(), "dns", "add a TXT record mir-key=<pub> there for each key", "%s has no key, so verifiers have no fallback when HTTPS is down", name)
	}
	return all
}

func (e Examination) dnsLevel() Level {
	if e.expectDNS {
		return Problem
	}
	return Warning
}

// sights asks each authoritative server or, where none can be found, a resolver.
func (e Examination) sights(ctx context.Context, r *Report, name string) []dnsquery.Sight {
	if e.builtin && len(e.Locator.Check) > 0 {
		return dnsquery.AskAll(ctx, dnsquery.Servers(e.Locator.Check), name, dns.TypeTXT)
	}
	chain, err := e.Locator.Locate(ctx, name)
	if err == nil {
		if len(chain) > 1 {
			r.add(OK, "dns", "", "%s is an alias of %s", name, chain[len(chain)-1].Name)
		}
		return e.Locator.Sights(ctx, chain)
	}
	r.add(e.dnsLevel(), "dns", "check the domain's NS records, and that this host may send DNS queries", "%v", err)
	if answer, err := e.Locator.Resolver.Lookup(ctx, name, dns.TypeTXT); err == nil {
		return []dnsquery.Sight{{Where: "the resolver", Answer: answer}}
	}
	return nil
}

func readSight(r *Report, sight dnsquery.Sight) (keys []claim.PublicKey) {
	if sight.Err != nil {
		r.add(Problem, "name-server", "repair that server, or take it out of the NS records", "%s: %v", sight.Where, sight.Err)
		return nil
	}
	for _, text := range sight.Answer.Texts() {
		public, isKey := claim.ParseTXT(text)
		switch {
		case isKey:
			keys = append(keys, public)
		case strings.Contains(strings.ToLower(text), "mir-key"):
			r.add(Problem, "txt", "write mir-key= and then the 43 characters of the public key", "%s serves the malformed value %.80q", sight.Where, text)
		default:
			r.add(Warning, "txt", "remove it, unless something needs it", "%s serves the unrelated value %.80q", sight.Where, text)
		}
	}
	if len(keys) > 0 {
		r.add(OK, "name-server", "", "%s serves %d keys, cached for %s", sight.Where, len(keys), typed.FormatDuration(sight.Answer.TTL))
	}
	return keys
}
