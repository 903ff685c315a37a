package sight

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
)

// ErrBogus marks records that validating resolvers withhold.
var ErrBogus = errors.New("DNSSEC is bogus")

func bogusError(name string, state dnsquery.Resolved) error {
	return fmt.Errorf("%w for %s, so validating resolvers give no answer: %w; "+
		"sign the zone again, or correct its DS record at the registrar", ErrBogus, dnsquery.Display(name), state.Reason)
}

// askResolver sets r.DNSSEC. local is set if the resolver answered from a zone of its own.
func (o *Observer) askResolver(ctx context.Context, name string, r *Records) (resolved *Resolved, local bool) {
	servers, _ := o.Locator.Resolver.Servers() // Resolve reports the error
	resolved = &Resolved{Sight: dnsquery.Sight{Where: "the resolver " + strings.Join(servers, ", ")}}
	r.DNSSEC, resolved.Err = o.Locator.Resolver.Resolve(ctx, name, dns.TypeTXT)
	switch {
	case resolved.Err != nil:
		r.DNSSEC.Reason = resolved.Err
		return resolved, false
	case r.DNSSEC.Protection == dnsquery.Bogus:
		resolved.Err = bogusError(name, r.DNSSEC)
		return resolved, false
	}
	resolved.Answer = dnsquery.Read(r.DNSSEC.Reply, name, dns.TypeTXT)
	return resolved, r.DNSSEC.Reply.Authoritative
}

// compareWithResolver finds what the name servers cannot show this host: that it is given
// an inner view, or that resolvers reject the zone. The resolver's answer counts
// wherever a stranger's resolver would give the same.
func (o *Observer) compareWithResolver(ctx context.Context, chain []dnsquery.Place, r *Records) {
	name := chain[0].Name
	zone := chain[len(chain)-1].Zone
	resolved, local := o.askResolver(ctx, name, r)
	served, _ := firstAnswer(r.Servers)
	agrees := resolved.Err == nil && keysOf(resolved.Answer) == keysOf(served.Answer)
	unchecked := func(reason string) {
		r.Notes = append(r.Notes, Note{"resolver",
			fmt.Sprintf("%s is not checked through a recursive resolver: %s", dnsquery.Display(name), reason),
			"to check it, name one that sees the public DNS in discovery.resolvers"})
	}

	switch {
	case errors.Is(resolved.Err, ErrBogus):
		r.Resolver = resolved
	case local && agrees:
	case local:
		unchecked(resolved.Where + " answers from its own copy of the zone")
	case resolved.Err != nil && (!dnsquery.IsServerFailure(resolved.Err) || len(o.Locator.Check) > 0):
		unchecked(resolved.Err.Error())
	case resolved.Err != nil:
		resolved.Err = fmt.Errorf("%w, though the name servers answer this host; check the zone's delegation, "+
			"that they answer anyone over UDP and TCP, and that the name has at most 100 values", resolved.Err)
		r.Resolver = resolved
	case agrees:
		r.Resolver = resolved
	case len(o.Locator.Check) > 0 && !knowsZone(r.DNSSEC.Reply, zone):
		unchecked(resolved.Where + " does not know the zone")
	default:
		r.Resolver = resolved
		resolved.Cached = o.isOnlyOlder(ctx, name, zone, r)
		if !resolved.Cached {
			r.Notes = append(r.Notes, Note{"resolver",
				resolved.Where + " gets other records than the name servers give this host",
				"if this lasts, the zone has an inner and an outer view: send updates to the one that strangers see, " +
					"and name a resolver that sees it in discovery.resolvers"})
		}
	}
}

func knowsZone(reply *dns.Msg, zone string) bool {
	soa := dnsquery.SOA(reply.Ns)
	return len(reply.Answer) > 0 || soa != nil && strings.EqualFold(soa.Hdr.Name, zone)
}

// isOnlyOlder tells an answer from the resolver's cache from one out of another copy of the zone.
// A first key or an emergency replacement need not wait for the first, and must for the second.
func (o *Observer) isOnlyOlder(ctx context.Context, name, zone string, r *Records) bool {
	resolver := o.Locator.Resolver
	fresh, err := resolver.FreshSerial(ctx, zone)
	sameCopy := err == nil && slices.ContainsFunc(r.Servers, func(s dnsquery.Sight) bool {
		if s.Err != nil {
			return false
		}
		serial, err := dnsquery.Serial(ctx, s.Address, zone)
		return err == nil && serial == fresh
	})

	// Keys have come this way before, so it takes proof to call it another copy. In a signed
	// zone the serial proves nothing: resolvers make up "no such name" from their cache (RFC 8198).
	if keysOf(r.Resolver.Answer) != "" {
		otherCopy := err == nil && !sameCopy && r.DNSSEC.Protection != dnsquery.Protected
		return !otherCopy
	}

	// No key has, so it takes proof that this is the same copy. In a signed zone, any question about a
	// neighbouring name makes resolvers deny this one and every fresh one, so only a signature can give it.
	sharesSignature := func(s dnsquery.Sight) bool {
		return s.Err == nil && resolver.SharesSignature(ctx, s.Address, zone)
	}
	if r.DNSSEC.Protection == dnsquery.Protected && slices.ContainsFunc(r.Servers, sharesSignature) {
		return true
	}

	// Elsewhere the zone must have changed since: two copies may have one serial.
	cachedSOA := dnsquery.SOA(r.DNSSEC.Reply.Ns)
	if sameCopy && cachedSOA != nil && cachedSOA.Serial != fresh {
		return true
	}
	if !sameCopy || r.DNSSEC.Reply.Rcode != dns.RcodeNameError {
		return false
	}
	otherType, err := resolver.Ask(ctx, name, dns.TypeNULL)
	return err == nil && otherType.Rcode == dns.RcodeSuccess
}
