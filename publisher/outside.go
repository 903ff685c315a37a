package publisher

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	"github.com/mir-keyd/mir-keyd/internal/protocol/keyfetch"
	"github.com/mir-keyd/mir-keyd/internal/protocol/sight"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// view is what one address of the site, one name server or a resolver shows.
type view struct {
	channel verifier.Channel
	where   string
	keys    []claim.Key
	// foreign holds what is there besides usable keys.
	foreign  []string
	lifetime time.Duration
	// lingers is how long verifiers may still come here once the record that leads here is removed.
	lingers time.Duration
	// err is set if there was no usable answer.
	err error
	// cramped says why the channel, though it works, must get no further key.
	cramped string

	resolver bool
	// parentOnly is set for a name server that the parent zone lists, and the zone itself does not.
	parentOnly bool
	// cached is set for a resolver's older answer, and passedOver for a dead address beside a live one.
	// Neither misleads a verifier that asks afresh.
	cached, passedOver bool
	// byWildcard is set if a name server gave the values of the name that a wildcard leads to.
	byWildcard bool
}

// channelViews is every view of one channel, and what limits them.
type channelViews struct {
	views []view
	notes []sight.Note
}

// outside is the world as verifiers see it.
type outside interface {
	// locate finds where a name's TXT records are kept.
	locate(ctx context.Context, name string) ([]dnsquery.Place, error)
	// look sees the site, and the records along a chain from locate unless that is empty.
	look(ctx context.Context, chain []dnsquery.Place, depth sight.Depth) (site, records channelViews)
	// dns is the second half of look.
	dns(ctx context.Context, chain []dnsquery.Place, depth sight.Depth) channelViews
	wildcardTargets(ctx context.Context, place dnsquery.Place) []dnsquery.WildcardTarget
}

// network is the real outside.
type network struct{ *sight.Observer }

// Locator finds a domain's name servers as its settings say. d may be nil.
func Locator(d *config.Domain, resolvers []string) dnsquery.Locator {
	return config.Observer("", d, &verifier.Discovery{Resolvers: resolvers}).Locator
}

func (n network) locate(ctx context.Context, name string) ([]dnsquery.Place, error) {
	return n.Locate(ctx, name)
}

func (n network) wildcardTargets(ctx context.Context, place dnsquery.Place) []dnsquery.WildcardTarget {
	return n.Locator.WildcardTargets(ctx, place)
}

func (n network) look(ctx context.Context, chain []dnsquery.Place, depth sight.Depth) (site, records channelViews) {
	look := n.Look(ctx, chain, depth)
	site.notes = look.Site.Notes
	for _, page := range look.Site.Pages {
		v := view{
			channel:    verifier.HTTPS,
			where:      page.Where,
			keys:       page.Response.Document.Keys,
			err:        page.Err,
			passedOver: page.PassedOver,
			lingers:    page.AddressTTL,
		}
		if page.Err == nil {
			v.lifetime = page.Response.Reach()
		} else if page.Response.Status != 0 { // a CDN keeps a 404 as well, where it is told to
			shared, _ := page.Response.SharedLifetime()
			v.lifetime = min(shared, keyfetch.MaxSharedLifetime)
		}
		site.views = append(site.views, v)
	}
	return site, recordViews(look.Records, chain)
}

func (n network) dns(ctx context.Context, chain []dnsquery.Place, depth sight.Depth) channelViews {
	return recordViews(n.Records(ctx, chain, depth), chain)
}

func recordViews(records sight.Records, chain []dnsquery.Place) channelViews {
	all := channelViews{notes: records.Notes}
	add := func(s dnsquery.Sight) *view {
		last := chain[len(chain)-1]
		v := view{channel: verifier.DNS, where: s.Where, lifetime: s.Answer.TTL, err: s.Err}
		v.keys, v.foreign = splitValues(s.Answer.Texts())
		if s.Server.ParentOnly {
			v.parentOnly = true
			v.lingers = s.Server.ParentTTL
		}
		v.byWildcard = last.Wildcard && s.Err == nil && s.Answer.Name != last.Name
		all.views = append(all.views, v)
		return &all.views[len(all.views)-1]
	}
	for _, server := range records.Servers {
		add(server)
	}
	if records.Cramped != nil {
		answering := slices.IndexFunc(all.views, view.answered)
		all.views[answering].cramped = records.Cramped.String()
	}
	if records.Resolver != nil {
		v := add(records.Resolver.Sight)
		v.resolver = true
		v.cached = records.Resolver.Cached
	}
	return all
}

// withoutResolver returns the name servers' views, or the resolver's where it stands in for them.
func (c channelViews) withoutResolver() []view {
	if len(c.views) > 1 && c.views[len(c.views)-1].resolver {
		return c.views[:len(c.views)-1]
	}
	return c.views
}

func splitValues(texts []string) (keys []claim.Key, foreign []string) {
	for _, text := range texts {
		if public, ok := claim.ParseTXT(text); ok {
			keys = append(keys, claim.Key{Public: public})
		} else {
			foreign = append(foreign, text)
		}
	}
	return keys, foreign
}

// answered reports whether the view says for sure which keys are there.
func (v view) answered() bool { return v.err == nil || errors.Is(v.err, keyfetch.ErrNoDocument) }

// serves reports whether a verifier would find a key there, without an expiry.
func (v view) serves(public claim.PublicKey) bool {
	return slices.ContainsFunc(v.keys, func(k claim.Key) bool { return k.Public == public && k.Expires.IsZero() })
}
