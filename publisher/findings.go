package publisher

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	"github.com/mir-keyd/mir-keyd/internal/protocol/ceiling"
	"github.com/mir-keyd/mir-keyd/internal/protocol/keyfetch"
	"github.com/mir-keyd/mir-keyd/internal/protocol/sight"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// findings compares views with the ring that the plan was made for.
func (d *domain) findings(ring *keystore.Ring, now time.Time, seen channelViews, p *plan) keystore.Findings {
	found := keystore.Findings{
		CheckedAt:  now,
		Failures:   slices.Clone(p.failures),
		Leftover:   slices.ContainsFunc(seen.views, d.isLeftover),
		TakenInDNS: d.takenInDNS(ring, seen.views, p),
	}
	for _, note := range seen.notes {
		found.Notes = append(found.Notes, note.String())
	}
	for _, v := range seen.views {
		found.Cramped = cmp.Or(found.Cramped, v.cramped)
		channel := d.compare(ring, v, p)
		getsNoTransfer := v.channel == verifier.HTTPS || v.parentOnly || v.resolver && !v.cached
		channel.Stale = getsNoTransfer && len(channel.Missing) > 0 && isStale(v, seen.views)
		if d.awaitsCertificate(ring, v) {
			d.noteCertificate(&found, &channel, ring)
		}
		found.Channels = append(found.Channels, channel)
		if len(channel.Missing)+len(channel.Outdated) > 0 {
			found.BehindSince = now
		}
	}
	if since := ring.Findings.BehindSince; !since.IsZero() && since.Before(found.BehindSince) {
		found.BehindSince = since
	}

	inDNS := dnsViews(seen.views)
	harmful := p.harm != nil && len(inDNS) > 0 && !slices.ContainsFunc(inDNS, func(v view) bool {
		return !v.byWildcard && slices.ContainsFunc(p.want.DNS, v.serves)
	})
	refused := func(failure string) bool { return strings.HasSuffix(failure, p.harm.Error()) }
	if harmful && !slices.ContainsFunc(found.Failures, refused) {
		found.Failures = append(found.Failures, "do not add DNS records yet: "+p.harm.Error())
	}
	if d.provider == config.Manual && !harmful {
		found.Manual = d.manualChanges(ring, inDNS, p)
	}
	d.noteStrays(&found, ring, seen.views, p)
	slices.Sort(found.Manual)
	found.Manual = slices.Compact(found.Manual)
	return found
}

func dnsViews(views []view) []view {
	if at := slices.IndexFunc(views, func(v view) bool { return v.channel == verifier.DNS }); at >= 0 {
		return views[at:]
	}
	return nil
}

// takenInDNS goes by the DNS host where that was read, and otherwise by the fullest server.
func (d *domain) takenInDNS(ring *keystore.Ring, views []view, p *plan) int {
	if p.host != nil {
		return p.taken
	}
	taken := -1
	for _, v := range dnsViews(views) {
		if v.err != nil || v.byWildcard {
			continue
		}
		others := slices.Clone(v.foreign)
		for _, key := range v.keys {
			if ring.Find(key.Public) == nil {
				others = append(others, key.Public.TXT())
			}
		}
		taken = max(taken, ceiling.TakenInDNS(d.provider, others))
	}
	if taken < 0 {
		return p.taken
	}
	return taken
}

// maxUnknown bounds what a stranger's records can make us store.
const maxUnknown = 20

func (d *domain) compare(ring *keystore.Ring, v view, p *plan) keystore.Channel {
	channel := keystore.Channel{Kind: string(v.channel), Where: v.where, Cached: v.cached}
	if v.err != nil {
		channel.Problem = d.explain(v)
		return channel
	}
	shown := make(map[claim.PublicKey]time.Time, len(v.keys))
	for _, key := range v.keys {
		shown[key.Public] = key.Expires
	}
	for i := range ring.Keys {
		key := &ring.Keys[i]
		wanted, wantedExpiry := !key.Purged, key.Expires
		if v.channel == verifier.DNS {
			wanted = slices.Contains(p.want.DNS, key.Public)
			wantedExpiry = time.Time{}
		}
		expiry, there := shown[key.Public]
		delete(shown, key.Public)
		switch {
		case wanted && !there:
			channel.Missing = append(channel.Missing, key.ShortID())
		case there && (!wanted || !expiry.Equal(wantedExpiry)):
			channel.Outdated = append(channel.Outdated, key.ShortID())
		case there:
			channel.Serving++
		}
	}

	// Unknown keys come first, so that other values cannot crowd one out of the report.
	for public := range shown {
		channel.Unknown = append(channel.Unknown, public.TXT())
	}
	slices.Sort(channel.Unknown)
	channel.Unknown = append(channel.Unknown, slices.Sorted(slices.Values(v.foreign))...)
	channel.Unknown = channel.Unknown[:min(len(channel.Unknown), maxUnknown)]
	if d.isLeftover(v) && len(channel.Missing)+len(channel.Outdated) > 0 {
		channel.Problem = `a leftover mir.json is served there, and verifiers take it as final; ` +
			`remove it, or set well_known = "file"`
	}
	return channel
}

// manualChanges lists what the operator must do for every name server to match the ring.
func (d *domain) manualChanges(ring *keystore.Ring, views []view, p *plan) (changes []string) {
	owner := d.txtName() + "."
	if p.chain != nil {
		owner = p.chain[len(p.chain)-1].Name
	}
	ask := func(verb string, public claim.PublicKey) {
		changes = append(changes, fmt.Sprintf("%s %s %.0f IN TXT %q", verb, owner, p.want.TTL.Seconds(), public.TXT()))
	}
	for _, v := range (channelViews{views: views}).withoutResolver() {
		if v.byWildcard { // none of its values is at this name
			v.keys = nil
		}
		for _, public := range p.want.DNS {
			if !v.serves(public) {
				ask("add", public)
			}
		}
		for _, key := range v.keys {
			if ring.Find(key.Public) != nil && !slices.Contains(p.want.DNS, key.Public) {
				ask("remove", key.Public)
			}
		}
	}
	return changes
}

// certificatePatience is how long a first certificate may take before its absence is a problem.
const certificatePatience = 10 * time.Minute

func (d *domain) awaitsCertificate(ring *keystore.Ring, v view) bool {
	return ring.Active() == nil && d.wellKnown != config.Off && keyfetch.LacksCertificate(v.err)
}

// noteCertificate turns the fault into a lag for a while. The keys count as
// missing throughout, which keeps the time at which the wait began.
func (d *domain) noteCertificate(found *keystore.Findings, channel *keystore.Channel, ring *keystore.Ring) {
	channel.Missing = []string{ring.Standby().ShortID()}
	since := ring.Findings.BehindSince
	if since.IsZero() || found.CheckedAt.Sub(since) < certificatePatience {
		channel.Problem = ""
		found.Notes = append(found.Notes, d.name+" has no certificate yet; the first one is usually a minute away")
	}
}

func (d *domain) isLeftover(v view) bool {
	return v.channel == verifier.HTTPS && d.wellKnown == config.Off
}

// explain adds the fix to a view's fault, unless that names its own.
func (d *domain) explain(v view) string {
	fault := v.err.Error()
	switch {
	case d.isLeftover(v):
		return fault + "; a mir.json was served there, and may still be"
	case v.resolver, errors.Is(v.err, keyfetch.ErrProxy), sight.NamesItsFix(v.err):
		return fault
	case v.passedOver:
		return fault + "; bring that server back, or remove its address record"
	case keyfetch.LacksCertificate(v.err):
		return fault + "; the server has no certificate for " + d.name + ", and its log says why"
	case keyfetch.IsUntrusted(v.err):
		return fault + "; serve a current certificate with its whole chain, or name a private CA in discovery.ca_file"
	case errors.Is(v.err, keyfetch.ErrForbidden):
		return fault + "; " + keyfetch.ForbiddenFix
	case v.channel == verifier.HTTPS && d.wellKnown == config.WellKnownServe:
		return fault + `; well_known = "serve" needs the daemon running, and this URL leading to its public listener` +
			unreachableHint(v)
	case v.channel == verifier.HTTPS:
		return fault + "; the site must serve " + d.webroot.String() + " at this URL" + unreachableHint(v)
	case d.provider == config.Builtin:
		return fault + `; provider "builtin" needs the daemon running, and an NS record that delegates ` +
			d.txtName() + " to it"
	}
	return fault + unreachableHint(v)
}

// unreachableHint allows that the fault may be this host's.
func unreachableHint(v view) string {
	switch {
	case v.channel == verifier.HTTPS && keyfetch.IsUnreachable(v.err):
		return "; if it is only this host that cannot get there, set discovery.proxy or check_url"
	case errors.Is(v.err, dnsquery.ErrNoAnswer):
		return "; if the server is up, check this host's firewall, or set dns.check_servers"
	}
	return ""
}
