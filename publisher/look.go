package publisher

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// views returns every channel that counts, the one that verifiers read first in front.
func (d *domain) views(ctx context.Context, p *plan) (views []view) {
	if d.skipSighting {
		return nil
	}
	// Verifiers take any valid mir.json as final, so a leftover one counts too,
	// until the site says that it is gone or stops listening.
	https := d.outside.https(ctx)
	surelyGone := https.answered() || errors.Is(https.err, syscall.ECONNREFUSED)
	if d.wellKnown != config.Off || https.err == nil || p.hadLeftover && !surelyGone {
		views = append(views, https)
	}
	switch {
	case p.unlocated != nil:
		views = append(views, view{channel: verifier.DNS, where: d.txtName(), err: p.unlocated})
	case d.provider != "":
		views = append(views, d.outside.dns(ctx, p.chain)...)
	}
	return views
}

// look sums up views. Keys in absent count as not everywhere, whatever caches show.
func (d *domain) look(views []view, p *plan, absent []claim.PublicKey) keystore.Look {
	look := keystore.Look{Assumed: d.skipSighting}
	for _, v := range views {
		look.Lifetime = max(look.Lifetime, v.lifetime)
		look.Partial = look.Partial || v.err != nil
	}
	look.Visibility = func(key *keystore.Key) keystore.Visibility {
		written := !slices.Contains(absent, key.Public)
		switch {
		case d.skipSighting:
			return assumedVisibility(p, key.Public, written)
		case !written:
			return min(visibility(views, key.Public), keystore.OnFirstChannel)
		}
		return visibility(views, key.Public)
	}
	return look
}

// visibility lets the worst view decide, since a verifier may meet any of them.
func visibility(views []view, public claim.PublicKey) keystore.Visibility {
	worst := keystore.Everywhere
	for _, v := range views {
		isFallback := v.channel != views[0].channel
		switch {
		case v.serves(public):
		case isFallback:
			worst = min(worst, keystore.OnFirstChannel)
		case v.answered():
			return keystore.Missing
		default:
			worst = keystore.Undetermined
		}
	}
	return worst
}

// assumedVisibility takes a key as seen once every write of it has succeeded.
func assumedVisibility(p *plan, public claim.PublicKey, written bool) keystore.Visibility {
	planned := view{keys: p.want.Document}.serves(public)
	if planned && written && len(p.failures) == 0 {
		return keystore.Everywhere
	}
	return keystore.Undetermined
}

// findings compares views with the ring that the plan was made for.
func (d *domain) findings(ring *keystore.Ring, now time.Time, views []view, p *plan) keystore.Findings {
	found := keystore.Findings{CheckedAt: now, Failures: p.failures, Leftover: len(views) > 0 && d.isLeftover(views[0])}
	for _, v := range views {
		channel := d.compare(ring, v, p, &found.Manual)
		found.Channels = append(found.Channels, channel)
		if len(channel.Missing)+len(channel.Outdated) > 0 {
			found.BehindSince = now
		}
	}
	if since := ring.Findings.BehindSince; !since.IsZero() && since.Before(found.BehindSince) {
		found.BehindSince = since
	}
	slices.Sort(found.Manual)
	found.Manual = slices.Compact(found.Manual)
	return found
}

// maxUnknown bounds what a stranger's records can make us store.
const maxUnknown = 20

func (d *domain) compare(ring *keystore.Ring, v view, p *plan, manual *[]string) keystore.Channel {
	channel := keystore.Channel{Kind: string(v.channel), Where: v.where, Unknown: v.foreign}
	if v.err != nil {
		channel.Problem = d.explain(v)
		if d.provider != config.Manual || v.channel != verifier.DNS {
			return channel
		}
	}
	ask := func(verb string, public claim.PublicKey) {
		if d.provider == config.Manual && v.channel == verifier.DNS {
			owner := d.txtName() + "."
			if p.chain != nil {
				owner = p.chain[len(p.chain)-1].Name
			}
			*manual = append(*manual, fmt.Sprintf("%s %s %.0f IN TXT %q", verb, owner, p.want.TTL.Seconds(), public.TXT()))
		}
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
			ask("add", key.Public)
		case there && (!wanted || !expiry.Equal(wantedExpiry)):
			channel.Outdated = append(channel.Outdated, key.ShortID())
			ask("remove", key.Public)
		case there:
			channel.Serving++
		}
	}
	for public := range shown {
		channel.Unknown = append(channel.Unknown, public.TXT())
	}
	slices.Sort(channel.Unknown)
	channel.Unknown = channel.Unknown[:min(len(channel.Unknown), maxUnknown)]
	if d.isLeftover(v) && len(channel.Missing)+len(channel.Outdated) > 0 {
		channel.Problem = `a leftover mir.json is served there, and verifiers take it as final; ` +
			`remove it, or set well_known = "file"`
	}
	return channel
}

func (d *domain) isLeftover(v view) bool {
	return v.channel == verifier.HTTPS && d.wellKnown == config.Off
}

func (d *domain) explain(v view) string {
	switch {
	case d.isLeftover(v):
		return v.err.Error() + "; a mir.json was served there, and may still be"
	case v.channel == verifier.HTTPS && d.wellKnown == config.WellKnownServe:
		return v.err.Error() + `; well_known = "serve" needs the daemon running, ` +
			`and this URL leading to its public listener`
	case v.channel == verifier.HTTPS:
		return v.err.Error() + "; the site must serve " + d.webroot.String() + " at this URL"
	case d.provider == config.Builtin:
		return v.err.Error() + `; provider "builtin" needs the daemon running, and an NS record that delegates ` +
			d.txtName() + " to it"
	}
	return v.err.Error()
}
