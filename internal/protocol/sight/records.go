package sight

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	"github.com/mir-keyd/mir-keyd/internal/system/pause"
)

// Records is what DNS gives for a name's TXT records.
type Records struct {
	// Servers holds the name servers' answers. It is empty only if the resolver stands in for them.
	Servers []dnsquery.Sight
	// Resolver is nil if none was asked, or its answer says nothing about strangers.
	Resolver *Resolved
	Notes    []Note
	// Cramped is set if a few more keys would take the records away from verifiers, so that rotation must wait.
	Cramped *Note
	// DNSSEC is the records' state, if a resolver was asked.
	DNSSEC dnsquery.Resolved
}

// Resolved is a recursive resolver's answer.
type Resolved struct {
	dnsquery.Sight
	// Cached is set if it differs from the name servers' only by being older.
	Cached bool
}

// Records asks every name server along a chain and, in a full look, a resolver.
func (o *Observer) Records(ctx context.Context, chain []dnsquery.Place, depth Depth) Records {
	var r Records
	r.Servers = o.Locator.Sights(ctx, chain)
	r.noteUnroutable()
	r.noteDelegation(chain)
	if depth == Full && len(o.Locator.Check) == 0 {
		r.checkTCP(ctx, chain[len(chain)-1].Name)
	}
	switch {
	case depth != Full:
	case len(o.Locator.Check) == 0 && !slices.ContainsFunc(r.Servers, isConclusive):
		o.useResolverInstead(ctx, chain, &r)
	case len(o.Locator.Check) > 0 && len(o.Locator.Resolver) == 0:
		// check_servers is for hosts whose own view misleads, and the system's resolver is part of that view.
	case agreeOnKeys(r.Servers):
		// Asking any sooner would have the resolver cache "no such name", or a set that is about to change.
		o.compareWithResolver(ctx, chain, &r)
	}
	return r
}

// isConclusive reports whether a server has said where strangers get to.
func isConclusive(s dnsquery.Sight) bool {
	return s.Err == nil || errors.Is(s.Err, dnsquery.ErrNotDelegated)
}

// noteDelegation leaves out a dead server that only the parent lists, as long as the
// parent lists a live one too: resolvers pass over it, and it can mislead nobody.
func (r *Records) noteDelegation(chain []dnsquery.Place) {
	for _, place := range chain {
		if place.ParentUnknown != nil {
			r.Notes = append(r.Notes, Note{"delegation",
				fmt.Sprintf("the delegation of %s is not checked: %v", dnsquery.Display(place.Zone), place.ParentUnknown),
				"make sure that its parent lists the same name servers as the zone"})
		}
	}
	if !slices.ContainsFunc(r.Servers, func(s dnsquery.Sight) bool { return s.Err == nil && s.Server.InParent }) {
		return
	}
	r.Servers = slices.DeleteFunc(r.Servers, func(s dnsquery.Sight) bool {
		lame := s.Server.ParentOnly && !isConclusive(s)
		if lame {
			r.Notes = append(r.Notes, Note{"delegation",
				fmt.Sprintf("the parent zone lists %s, which does not serve the zone (%v)", s.Where, s.Err),
				"take it out of the delegation, at the registrar"})
		}
		return lame
	})
	for _, s := range r.Servers {
		if s.Server.ParentOnly && s.Err == nil {
			r.Notes = append(r.Notes, Note{"delegation",
				fmt.Sprintf("the parent zone sends verifiers to %s, which the zone's own NS records do not list", s.Where),
				"if that is a former DNS host, take it out of the delegation, at the registrar"})
		}
	}
}

func keysOf(answer dnsquery.Answer) string {
	texts := slices.DeleteFunc(answer.Texts(), func(text string) bool {
		_, isKey := claim.ParseTXT(text)
		return !isKey
	})
	slices.Sort(texts)
	return strings.Join(texts, " ")
}

func firstAnswer(sights []dnsquery.Sight) (dnsquery.Sight, bool) {
	if at := slices.IndexFunc(sights, func(s dnsquery.Sight) bool { return s.Err == nil }); at >= 0 {
		return sights[at], true
	}
	return dnsquery.Sight{}, false
}

// agreeOnKeys reports whether every server that answers has keys, and the same ones.
func agreeOnKeys(sights []dnsquery.Sight) bool {
	first, _ := firstAnswer(sights)
	keys := keysOf(first.Answer)
	differs := func(s dnsquery.Sight) bool { return s.Err == nil && keysOf(s.Answer) != keys }
	return keys != "" && !slices.ContainsFunc(sights, differs)
}

// useResolverInstead serves a host whose DNS queries are blocked or intercepted. If the
// resolver cannot get a fresh answer either, the name servers are to blame, and their errors stand.
func (o *Observer) useResolverInstead(ctx context.Context, chain []dnsquery.Place, r *Records) {
	last := chain[len(chain)-1]
	serial, err := o.Locator.Resolver.FreshSerial(ctx, last.Zone)
	if err != nil || !o.awaitPrimary(ctx, last, serial) {
		return
	}
	resolved, local := o.askResolver(ctx, chain[0].Name, r)
	if local || dnsquery.IsServerFailure(resolved.Err) {
		return
	}
	r.Notes = []Note{{"firewall",
		fmt.Sprintf("this host cannot ask the name servers (%v), though its resolver can, so only that is asked",
			r.Servers[0].Err),
		"to check each server, let this host's firewall pass DNS queries (port 53, UDP and TCP)"}}
	r.Servers = nil
	r.Resolver = resolved
}

// awaitPrimary reports whether the resolver may be asked without caching "no such name". Where the
// zone's primary is known, that must have the name, and its secondaries get a moment to follow.
func (o *Observer) awaitPrimary(ctx context.Context, place dnsquery.Place, serial uint32) bool {
	const tries, interval = 10, 300 * time.Millisecond
	primary, known := firstAnswer(dnsquery.AskAll(ctx, dnsquery.Servers(o.Locator.Known), place.Name, dns.TypeTXT))
	if !known {
		return true
	}
	if len(primary.Answer.Records) == 0 {
		return false
	}
	latest, err := dnsquery.Serial(ctx, primary.Address, place.Zone)
	for try := 0; try < tries && err == nil && int32(latest-serial) > 0 && pause.For(ctx, interval); try++ {
		serial, err = o.Locator.Resolver.FreshSerial(ctx, place.Zone)
	}
	return true
}
