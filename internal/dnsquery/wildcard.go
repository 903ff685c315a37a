package dnsquery

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"
)

// A wildcard answers only for names that do not exist, and a name exists as soon as there is
// a record anywhere beneath it (RFC 4592). So a new _mir-key.pay.shop.example takes away
// whatever pay.shop.example, and every name under it, had from *.shop.example.

// HarmError means that a record at a place would change what another name resolves to,
// or would lie in a domain that is not the operator's.
type HarmError struct{ reason string }

func (e *HarmError) Error() string { return e.reason }

// CheckWrite returns a [*HarmError] if adding a record at the end of a chain would change what
// another name resolves to, and any other error if that cannot be told.
func CheckWrite(ctx context.Context, chain []Place) error {
	for _, place := range chain {
		if place.Renamed {
			return &HarmError{fmt.Sprintf("a DNAME record turns %s into %s, which belongs to another domain; "+
				"replace the DNAME with ordinary records, or publish by mir.json alone",
				Display(place.Name), Display(place.Alias))}
		}
	}

	last := chain[len(chain)-1]
	if domain := last.unregisteredDomain(ctx); domain != "" && last.Zone != chain[0].Zone {
		return &HarmError{fmt.Sprintf("%s is an alias of %s, but %s does not exist, and whoever registers it "+
			"can answer for that name; correct or remove the CNAME record",
			Display(chain[0].Name), Display(last.Name), Display(domain))}
	}

	var losers []string
	for name := parentOf(last.Name); last.holds(name); name = parentOf(name) {
		covered, err := last.onlyByWildcard(ctx, name)
		if err != nil {
			return fmt.Errorf("cannot tell whether %s depends on a wildcard, which a record at %s would end: %w",
				Display(name), Display(last.Name), err)
		}
		if !covered {
			break
		}
		losers = append(losers, Display(name))
	}
	if len(losers) == 0 {
		return nil
	}
	return &HarmError{fmt.Sprintf("%s resolves only through the wildcard *.%s, and a record at %s would end that; "+
		"first add explicit records for %s (the wildcard's, under that name), and for any name in use beneath it",
		losers[0], Display(parentOf(losers[len(losers)-1])), Display(last.Name), strings.Join(losers, " and "))}
}

// unregisteredDomain returns the domain around a place if a top-level zone, or the root, denies it. Otherwise
// it returns "".
func (p Place) unregisteredDomain(ctx context.Context) string {
	starts := dns.Split(p.Name)
	if p.ask == nil || dns.CountLabel(p.Zone) > 1 || len(starts) < 3 {
		return ""
	}
	domain := p.Name[starts[len(starts)-2]:]
	if reply, err := p.ask(ctx, domain, dns.TypeSOA); err != nil || reply.Rcode != dns.RcodeNameError {
		return ""
	}
	return domain
}

// holds reports whether name is in the place's zone, below its apex.
func (p Place) holds(name string) bool { return name != p.Zone && dns.IsSubDomain(p.Zone, name) }

func randomLabel() string { return "mir-" + strings.ToLower(rand.Text()[:12]) }

// AbsentName returns a name that does not exist if name does, whatever wildcards there are:
// one under name's own wildcard, which does not cover what is beneath itself.
func AbsentName(name string) string {
	return dns.Fqdn(randomLabel() + ".*." + strings.TrimSuffix(name, "."))
}

// onlyByWildcard reports whether name has no records but a wildcard's. Comparing it with a random
// sibling cannot tell, since an explicit record usually has the wildcard's very address.
func (p Place) onlyByWildcard(ctx context.Context, name string) (bool, error) {
	beneath, err := p.content(ctx, AbsentName(name))
	if err != nil || beneath == "" {
		return false, err
	}
	beneathApex, err := p.content(ctx, AbsentName(p.Zone))
	if err != nil || beneathApex == "" {
		return err == nil, err
	}
	// This server lets wildcards cover even what is under a name that exists, so only the content can tell.
	own, err := p.content(ctx, name)
	return err == nil && own == beneath, err
}

var wildcardTypes = []uint16{
	dns.TypeA, dns.TypeAAAA, dns.TypeMX, dns.TypeTXT, dns.TypeHTTPS, dns.TypeSRV, dns.TypeCAA,
}

// content returns a name's records in a form to compare, or "" if it has none. It does
// not go by NXDOMAIN alone, which servers that sign on the fly never answer.
func (p Place) content(ctx context.Context, name string) (string, error) {
	if p.ask == nil {
		return "", errors.New("no name server was reached")
	}
	var data []string
	for _, qtype := range wildcardTypes {
		reply, err := p.ask(ctx, name, qtype)
		if err != nil {
			return "", err
		}
		if alias := Read(reply, name, dns.TypeCNAME).Records; len(alias) > 0 {
			return dns.CanonicalName(dns.Field(alias[0], 1)), nil
		}
		if reply.Rcode == dns.RcodeNameError {
			return "", nil
		}
		for _, rr := range Read(reply, name, qtype).Records {
			data = append(data, strings.TrimPrefix(rr.String(), rr.Header().String()))
		}
	}
	slices.Sort(data)
	return strings.Join(data, "\n"), nil
}

// LostWildcard returns the wildcard that would give the name above this place an address
// if nothing were beneath that name, where it now has no record at all. Otherwise it returns "".
func (p Place) LostWildcard(ctx context.Context) string {
	name := parentOf(p.Name)
	if !p.holds(name) {
		return ""
	}
	if own, err := p.content(ctx, name); err != nil || own != "" {
		return ""
	}
	if sibling, _ := p.content(ctx, randomLabel()+"."+parentOf(name)); sibling == "" {
		return ""
	}
	return "*." + Display(parentOf(name))
}

// WildcardTarget is where a wildcard CNAME leads.
type WildcardTarget struct {
	Name string
	// TTL is the wildcard's.
	TTL   time.Duration
	Texts []string
}

// WildcardTargets returns the TXT values behind each wildcard CNAME that answers for a place,
// or that would if the place did not exist. What cannot be read is left out.
func (l Locator) WildcardTargets(ctx context.Context, p Place) (targets []WildcardTarget) {
	for name := p.Name; p.ask != nil && p.holds(name); name = parentOf(name) {
		sibling := randomLabel() + "." + parentOf(name)
		reply, err := p.ask(ctx, sibling, dns.TypeTXT)
		if err != nil {
			continue
		}
		alias := Read(reply, sibling, dns.TypeCNAME)
		if len(alias.Records) == 0 {
			continue
		}
		answer := Read(reply, sibling, dns.TypeTXT)
		if len(answer.Records) == 0 && !dns.IsSubDomain(p.Zone, answer.Name) {
			answer, _ = l.Resolver.Lookup(ctx, answer.Name, dns.TypeTXT)
		}
		known := slices.ContainsFunc(targets, func(t WildcardTarget) bool { return t.Name == answer.Name })
		if len(answer.Records) > 0 && !known {
			targets = append(targets, WildcardTarget{Name: answer.Name, TTL: alias.TTL, Texts: answer.Texts()})
		}
	}
	return targets
}
