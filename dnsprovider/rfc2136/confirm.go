package rfc2136

import (
	"context"
	"fmt"
	"time"

	"github.com/miekg/dns"

	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	"github.com/mir-keyd/mir-keyd/internal/system/pause"
)

// How long an update that was accepted may take to show. A server that signs inline needs
// milliseconds, and a secondary must first fetch the zone from its primary, which may hold
// back its NOTIFY for 5 seconds.
const (
	additionPatience = 7 * time.Second
	removalPatience  = time.Second
)

// confirmAdded waits until the values are served, since servers silently drop a TXT added at a CNAME.
func (p *Provider) confirmAdded(ctx context.Context, zone, owner string, texts []string) error {
	holds := func(c content) bool { return c.count(texts) == len(texts) }
	found, err := p.await(ctx, owner, additionPatience, func(c content) bool { return holds(c) || c.alias != "" })
	switch {
	case err != nil || holds(found):
		return err
	case found.alias != "":
		return fmt.Errorf("%s took the update but dropped it, because %s is a CNAME to %s; remove that record",
			p.Server, dnsquery.Display(owner), dnsquery.Display(found.alias))
	}
	return fmt.Errorf("%s took the update, but does not serve it yet; if it is a secondary, "+
		"set dns.server to the primary%s or have the primary send NOTIFY; if it signs the zone, see its log",
		p.Server, p.primaryNote(ctx, zone))
}

// awaitRemoved gives a removal time to show. Nothing drops one, so it is no fault if it is late.
func (p *Provider) awaitRemoved(ctx context.Context, owner string, texts []string) {
	_, _ = p.await(ctx, owner, removalPatience, func(c content) bool { return c.count(texts) == 0 })
}

// await reads owner until done or out of patience, and returns the last reading.
func (p *Provider) await(
	ctx context.Context, owner string, patience time.Duration, done func(content) bool,
) (content, error) {
	if end, bounded := ctx.Deadline(); bounded {
		patience = min(patience, time.Until(end)/2) // leave time to name the cause
	}
	deadline := time.Now().Add(patience)
	for try := 1; ; try++ {
		found, err := p.read(ctx, owner)
		wait := pause.Backoff(try, 10*time.Millisecond, 250*time.Millisecond)
		if err != nil || done(found) || time.Until(deadline) < wait || !pause.For(ctx, wait) {
			return found, err
		}
	}
}

func (p *Provider) primaryNote(ctx context.Context, zone string) string {
	if reply, err := p.ask(ctx, zone, dns.TypeSOA); err == nil {
		if soa := dnsquery.SOA(reply.Answer); soa != nil {
			return " (the SOA record names " + dnsquery.Display(soa.Ns) + ")"
		}
	}
	return ""
}
