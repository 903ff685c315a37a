package rfc2136

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
)

// ask queries the server that takes the updates: a transfer would need more rights.
func (p *Provider) ask(ctx context.Context, name string, qtype uint16) (*dns.Msg, error) {
	query := new(dns.Msg).SetQuestion(name, qtype)
	query.RecursionDesired = false
	reply, err := p.exchange(ctx, query)
	if err == nil && !reply.Authoritative {
		return nil, p.notAuthoritative(name, reply)
	}
	return reply, err
}

func (p *Provider) notAuthoritative(name string, reply *dns.Msg) error {
	isReferral := len(reply.Answer) == 0 && !reply.RecursionAvailable // a resolver's list is only its cache
	for _, rr := range reply.Ns {
		if ns, ok := rr.(*dns.NS); ok && isReferral && ns.Hdr.Name != "." {
			return fmt.Errorf("%s delegates %s to %s; set dns.server to the primary of that zone",
				p.Server, dnsquery.Display(ns.Hdr.Name), dnsquery.Display(ns.Ns))
		}
	}
	return fmt.Errorf("%s is not authoritative for %s; set dns.server to the zone's primary",
		p.Server, dnsquery.Display(name))
}

// content is what a server answers for the TXT records of a name.
type content struct {
	records []*dns.TXT
	// alias is the target of a CNAME, or "".
	alias string
}

func (c content) texts() (texts []string) {
	for _, record := range c.records {
		texts = append(texts, strings.Join(record.Txt, ""))
	}
	slices.Sort(texts)
	return texts
}

// count returns how many of the texts are there.
func (c content) count(texts []string) (found int) {
	held := c.texts()
	for _, text := range texts {
		if slices.Contains(held, text) {
			found++
		}
	}
	return found
}

func (p *Provider) answer(ctx context.Context, name string) (found content, err error) {
	reply, err := p.ask(ctx, name, dns.TypeTXT)
	if err != nil {
		return found, err
	}
	for _, rr := range reply.Answer {
		if !strings.EqualFold(rr.Header().Name, name) {
			continue
		}
		switch record := rr.(type) {
		case *dns.TXT:
			found.records = append(found.records, record)
		case *dns.CNAME:
			found.alias = record.Target
		}
	}
	return found, nil
}

// read returns what is stored at owner. What a wildcard answers in its place is left out:
// it cannot be deleted there, and is gone as soon as owner has a record of its own.
func (p *Provider) read(ctx context.Context, owner string) (content, error) {
	found, err := p.answer(ctx, owner)
	if err != nil || len(found.records) == 0 && found.alias == "" {
		return found, err
	}
	// A wildcard answers for this name only if owner does not exist (RFC 4592).
	beneath, err := p.answer(ctx, dnsquery.AbsentName(owner))
	if err != nil {
		return content{}, err
	}
	if beneath.alias == found.alias && slices.Equal(beneath.texts(), found.texts()) {
		return content{}, nil
	}
	return found, nil
}

// checkZone fails if the server keeps owner in another zone. Where it has both, it
// would take the update, and store a record that it never serves.
func (p *Provider) checkZone(ctx context.Context, zone, owner string) error {
	for _, start := range dns.Split(owner) {
		name := owner[start:]
		reply, err := p.ask(ctx, name, dns.TypeSOA)
		if err != nil {
			return err
		}
		if len(dnsquery.Read(reply, name, dns.TypeCNAME).Records) > 0 {
			continue // the SOA record would be that of the alias's target
		}
		soa := dnsquery.SOA(slices.Concat(reply.Answer, reply.Ns))
		if soa == nil || strings.EqualFold(soa.Hdr.Name, zone) {
			return nil
		}
		return fmt.Errorf("%s keeps %s in the zone %s, not in %s; correct or remove dns.zone",
			p.Server, dnsquery.Display(owner), dnsquery.Display(soa.Hdr.Name), dnsquery.Display(zone))
	}
	return nil
}
