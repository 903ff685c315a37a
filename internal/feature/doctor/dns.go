package doctor

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	"github.com/mir-keyd/mir-keyd/internal/protocol/sight"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

// checkDNS returns what each name server and the resolver serve.
func (e Examination) checkDNS(
	ctx context.Context, r *Report, chain []dnsquery.Place, unlocated error, look sight.Look,
) (all []served) {
	records := look.Records
	if unlocated != nil {
		fix := "check the domain's NS records, and that this host may send DNS queries"
		if errors.Is(unlocated, dnsquery.ErrAliasLoop) {
			fix = "have the aliases end at a name that can hold TXT records"
		}
		r.add(e.dnsLevel(), "dns", fix, "%v", unlocated)
		if answer, err := e.Locator.Resolver.Lookup(ctx, e.txtName(), dns.TypeTXT); err == nil {
			records.Resolver = &sight.Resolved{Sight: dnsquery.Sight{Where: "the resolver", Answer: answer}}
		}
	} else if len(chain) > 1 {
		r.add(OK, "dns", "", "%s is an alias of %s", e.txtName(), chain[len(chain)-1].Name)
	}

	for _, server := range records.Servers {
		if server.Err != nil {
			explainServer(r, server)
		} else {
			all = append(all, readAnswer(r, server))
		}
	}
	checkAgreement(r, all)
	if cramped := records.Cramped; cramped != nil {
		r.add(Problem, cramped.Check, cramped.Fix, "%s", cramped.Message)
	}
	if records.Resolver != nil {
		all = append(all, checkResolver(r, records.Resolver, union(all))...)
	}

	keys := union(all)
	harmful := unlocated == nil && e.checkWildcards(ctx, r, chain, len(keys) > 0)
	if len(keys) == 0 && !harmful {
		r.add(e.dnsLevel(), "dns", "add a TXT record mir-key=<pub> there for each key",
			"%s has no key, so verifiers have no fallback when HTTPS is down", e.txtName())
	}
	if len(keys) > 0 || e.expectsDNS() {
		r.addNotes(records.Notes)
	}
	e.checkDNSSEC(ctx, r, look, all)
	return all
}

func (e Examination) dnsLevel() Level {
	if e.expectsDNS() {
		return Problem
	}
	return Warning
}

func explainServer(r *Report, server dnsquery.Sight) {
	fix := "repair that server, or take it out of the NS records"
	switch {
	case errors.Is(server.Err, dnsquery.ErrNotDelegated):
		fix = "delegate the zone there; if the domain is registered, see that it has not lapsed"
	case errors.Is(server.Err, dnsquery.ErrNoAnswer):
		fix = "check that this host's firewall passes DNS queries to it; if it does, " + fix
	}
	r.add(Problem, "name-server", fix, "%s: %v", server.Where, server.Err)
}

func readAnswer(r *Report, server dnsquery.Sight) served {
	found := served{where: server.Where}
	for _, text := range server.Answer.Texts() {
		public, isKey := claim.ParseTXT(text)
		switch {
		case isKey:
			found.keys = append(found.keys, claim.Key{Public: public})
		case strings.Contains(strings.ToLower(text), "mir-key"):
			r.add(Problem, "txt", "write mir-key= and then the 43 characters of the public key",
				"%s serves the malformed value %.80q", server.Where, text)
		default:
			r.add(Warning, "txt", "remove it, unless something needs it or it comes from a wildcard",
				"%s serves the unrelated value %.80q", server.Where, text)
		}
	}
	if len(found.keys) > 0 {
		r.add(OK, "name-server", "", "%s serves %d keys, cached for %s",
			server.Where, len(found.keys), typed.FormatDuration(server.Answer.TTL))
	}
	return found
}

func checkAgreement(r *Report, servers []served) {
	all := union(servers)
	for _, server := range servers {
		for _, key := range all {
			if !server.has(key.Public) {
				r.add(Problem, "name-server", "wait for the zone transfer; if this lasts, check that server's "+
					"replication, or that it still belongs in the zone's delegation",
					"%s lacks key %.8s, which another name server has", server.where, key.Public.Fingerprint())
			}
		}
	}
}

func checkResolver(r *Report, resolver *sight.Resolved, atServers []claim.Key) []served {
	switch {
	case errors.Is(resolver.Err, sight.ErrBogus): // checkDNSSEC reports it
		return nil
	case resolver.Err != nil:
		r.add(Problem, "resolver", "until resolvers answer, verifiers find no key in DNS", "%v", resolver.Err)
		return nil
	case len(atServers) == 0: // it stands in for the name servers
		return []served{readAnswer(r, resolver.Sight)}
	}

	found := readAnswer(new(Report), resolver.Sight)
	found.cached = resolver.Cached
	lacking := slices.IndexFunc(atServers, func(key claim.Key) bool { return !found.has(key.Public) })
	switch {
	case resolver.Cached:
		r.add(Warning, "resolver", "wait for its cache to expire", "%s still has an older answer, for up to %s",
			resolver.Where, typed.FormatDuration(resolver.Answer.TTL))
	case lacking >= 0:
		r.add(Problem, "resolver", "write to the copy of the zone that strangers see, or wait if it was just changed",
			"%s lacks key %.8s, which the name servers give this host",
			resolver.Where, atServers[lacking].Public.Fingerprint())
	default:
		r.add(OK, "resolver", "", "%s finds the same keys", resolver.Where)
	}
	return []served{found}
}

// checkWildcards reports whether adding a record would do harm.
func (e Examination) checkWildcards(ctx context.Context, r *Report, chain []dnsquery.Place, hasKeys bool) bool {
	last := chain[len(chain)-1]
	if wildcard := last.LostWildcard(ctx); wildcard != "" && len(chain) == 1 {
		r.add(Warning, "wildcard", "if the name is in use, give it the wildcard's records explicitly",
			"%s has no address: since there are records beneath it, the wildcard %s does not answer for it",
			e.Domain, wildcard)
	}
	if last.Wildcard && hasKeys {
		r.add(Warning, "wildcard", "put them at "+e.txtName()+` itself; "mir-keyd sync" moves its own`,
			"the keys are found only through a wildcard CNAME, which gives them to other names too")
	}
	harm, isHarm := errors.AsType[*dnsquery.HarmError](dnsquery.CheckWrite(ctx, chain))
	if !isHarm || hasKeys {
		return false
	}
	r.add(e.dnsLevel(), "wildcard", "add no record at "+e.txtName()+" before that is done",
		"%s has no key, and cannot have one yet: %v", e.txtName(), harm)
	return true
}

const bogusFix = "sign the zone again, or correct its DS record at the registrar"

// checkDNSSEC speaks of the TXT records or, for a domain without any, of the site's address.
func (e Examination) checkDNSSEC(ctx context.Context, r *Report, look sight.Look, all []served) {
	state := look.Records.DNSSEC
	subject := "the records at " + e.txtName()
	asked := state.Protection != "" || state.Reason != nil
	everywhere := len(all) > 0 && !slices.ContainsFunc(all, func(s served) bool { return len(s.keys) == 0 })
	switch {
	case asked:
	case everywhere:
		var err error
		state, err = e.Locator.Resolver.Resolve(ctx, e.txtName(), dns.TypeTXT)
		state.Reason = cmp.Or(err, state.Reason)
	default:
		state = look.Site.DNSSEC
		subject = "the address records of " + e.Domain
	}

	switch state.Protection {
	case dnsquery.Protected:
		r.add(OK, "dnssec", "", "%s are protected by DNSSEC", subject)
	case dnsquery.Unprotected:
		r.add(OK, "dnssec", "", "%s are unprotected: no DNSSEC signature vouches for them", subject)
	case dnsquery.Bogus:
		r.add(Problem, "dnssec", bogusFix, "DNSSEC for %s is bogus, so validating resolvers give no answer: %v",
			subject, state.Reason)
	default:
		r.add(Warning, "dnssec", "name a recursive resolver that passes on signatures in discovery.resolvers",
			"DNSSEC could not be checked: %v", cmp.Or(state.Reason, errors.New("no resolver was asked")))
	}
}
