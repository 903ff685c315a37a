package sight

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	"github.com/mir-keyd/mir-keyd/internal/protocol/keyfetch"
)

// Site is what a domain's addresses serve as mir.json.
type Site struct {
	// Pages is never empty.
	Pages []Page
	Notes []Note
	// Addresses are those of the domain's own name, as far as they are known.
	Addresses []netip.Addr
	// DNSSEC is the state of its address records, after a full look.
	DNSSEC dnsquery.Resolved
}

// Page is what one address answered.
type Page struct {
	Where    string
	Response keyfetch.Response
	Err      error
	// PassedOver is set if the address is down while another is up, so that verifiers go there.
	PassedOver bool
	// AddressTTL is how long resolvers keep the address, as far as is known.
	AddressTTL time.Duration

	address address
}

// maxAddresses bounds the requests that one look makes for each host name.
const maxAddresses = 32

func (o *Observer) site(ctx context.Context, depth Depth) (site Site) {
	target, err := url.Parse(cmp.Or(o.URL, keyfetch.URL(o.Domain)))
	if err != nil {
		return Site{Pages: []Page{{Where: o.URL, Err: err}}}
	}
	host := strings.ToLower(target.Hostname())
	if _, err := netip.ParseAddr(host); err == nil || host == "localhost" {
		return Site{Pages: []Page{o.fetch(ctx, nil)}}
	}

	found := o.findAddresses(ctx, host, depth)
	site.Addresses = found.list()
	site.DNSSEC = found.dnssec
	site.visit(ctx, o, found, nil)

	// Verifiers follow a redirect to the www host, which has addresses of its own.
	at := slices.IndexFunc(site.Pages, func(p Page) bool { return p.Response.Host == "www."+host })
	if at >= 0 {
		via := site.Pages[at].address
		if www := o.findAddresses(ctx, "www."+host, depth); len(www.addresses) > 1 || www.fault != nil {
			site.Pages = slices.DeleteFunc(site.Pages, func(p Page) bool { return p.Response.Host == www.host })
			site.visit(ctx, o, www, []address{via})
		}
	}
	return site
}

// fetch gets mir.json with each address pinned to its host name.
func (o *Observer) fetch(ctx context.Context, route []address) Page {
	fetcher := o.Fetcher
	fetcher.Pinned = map[string]netip.Addr{}
	var page Page
	for _, step := range route {
		if step.addr.IsValid() {
			fetcher.Pinned[step.host] = step.addr
		}
		page.address = step
	}
	page.Response, page.Err = fetcher.Get(ctx, o.Domain, o.URL)
	page.Where = page.Response.URL
	return page
}

// visit adds a page for each address of one host, reached by way of via.
func (s *Site) visit(ctx context.Context, o *Observer, found hostAddresses, via []address) {
	s.Notes = append(s.Notes, found.notes...)
	if len(found.addresses) > maxAddresses {
		s.Notes = append(s.Notes, Note{"address",
			fmt.Sprintf("%s has %d addresses, of which %d are looked at", found.host, len(found.addresses), maxAddresses),
			"make sure that the others serve the same"})
		found.addresses = found.addresses[:maxAddresses]
	}
	pages := make([]Page, len(found.addresses))
	var fetching sync.WaitGroup
	for i, one := range found.addresses {
		fetching.Go(func() { pages[i] = o.fetch(ctx, append(slices.Clip(via), one)) })
	}
	fetching.Wait()

	if found.fault != nil {
		s.Pages = append(s.Pages, Page{Where: pages[0].Where, Err: found.fault})
	}
	for _, page := range pages {
		if found.fault != nil && page.Err != nil {
			continue // the fault is its cause
		}
		if len(pages) > 1 && page.address.addr.IsValid() {
			page.Where += " (at " + page.address.addr.String() + ")"
		}
		if page.isOutOfReach(pages) {
			s.Notes = append(s.Notes, Note{"address",
				fmt.Sprintf("this host cannot reach %s at %s, so that address is not checked", found.host, page.address.addr),
				"make sure that it serves the same mir.json, or remove its record"})
			continue
		}
		page.AddressTTL = found.ttl
		page.PassedOver = page.isDown() && slices.ContainsFunc(pages, func(p Page) bool { return !p.isDown() })
		s.Pages = append(s.Pages, page)
	}
}

func (p Page) isDown() bool { return keyfetch.IsUnreachable(p.Err) }

// isOutOfReach tells a limit of this host's network from a server that is down. The second must
// hold up a rotation, as it may come back with an old file; the first would hold it up for ever.
func (p Page) isOutOfReach(all []Page) bool {
	if !p.isDown() || !p.address.addr.IsValid() {
		return false
	}
	var anyIsUp, familyIsUp bool
	for _, other := range all {
		if !other.isDown() {
			anyIsUp = true
			familyIsUp = familyIsUp || other.address.addr.Is4() == p.address.addr.Is4()
		}
	}
	noRoute := errors.Is(p.Err, syscall.ENETUNREACH)
	return anyIsUp && (noRoute || !familyIsUp || p.address.onlyForStrangers)
}
