package publisher

import (
	"context"
	"errors"
	"slices"
	"syscall"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/protocol/sight"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// observe returns every view that counts, those of the channel that verifiers read first in front.
func (d *domain) observe(ctx context.Context, p *plan, depth sight.Depth) (seen channelViews) {
	if d.skipSighting {
		return seen
	}
	site, records := d.outside.look(ctx, p.chain, depth)
	for _, v := range site.views {
		// Verifiers take any valid mir.json as final, so a leftover one counts too,
		// until the site says that it is gone or stops listening.
		surelyGone := v.answered() || errors.Is(v.err, syscall.ECONNREFUSED)
		if d.wellKnown != config.Off || v.err == nil || p.hadLeftover && !surelyGone {
			seen.views = append(seen.views, v)
			seen.notes = site.notes
		}
	}
	if p.unlocated != nil {
		records.views = []view{{channel: verifier.DNS, where: d.txtName(), err: p.unlocated}}
	}
	seen.views = append(seen.views, records.views...)
	seen.notes = slices.Concat(seen.notes, records.notes)
	return seen
}

// look sums up views. Keys in absent count as not everywhere, whatever caches show.
func (d *domain) look(views []view, p *plan, absent []claim.PublicKey) keystore.Look {
	look := keystore.Look{Assumed: d.skipSighting}
	for _, v := range views {
		look.Lifetime = max(look.Lifetime, v.lifetime)
		if v.lingers > 0 && isStale(v, views) { // the cure may be to remove its record, which caches outlast
			look.Lifetime = max(look.Lifetime, v.lifetime+min(v.lingers, maxLingering))
		}
		look.Partial = look.Partial || v.err != nil
	}
	look.Visibility = func(key *keystore.Key) keystore.Visibility {
		written := !slices.Contains(absent, key.Public)
		switch {
		case d.skipSighting:
			return assumedVisibility(p, key.Public, written)
		case !written:
			return min(d.visibility(views, key.Public), keystore.OnFirstChannel)
		}
		return d.visibility(views, key.Public)
	}
	return look
}

// maxLingering is the TTL of a delegation in the largest top-level zones.
const maxLingering = 48 * time.Hour

// isStale reports whether v lacks a key that another view of its channel has.
func isStale(v view, views []view) bool {
	return v.answered() && slices.ContainsFunc(views, func(other view) bool {
		return other.channel == v.channel && slices.ContainsFunc(other.keys, func(k claim.Key) bool {
			return k.Expires.IsZero() && !v.serves(k.Public)
		})
	})
}

// onlyAgainst makes a shallow look count against a key but never for it, as it takes only some of strangers' paths.
func onlyAgainst(look keystore.Look, now keystore.Moment) keystore.Look {
	shallow := look.Visibility
	look.Visibility = func(key *keystore.Key) keystore.Visibility {
		seen := shallow(key)
		_, seenBefore := key.CacheWait(now)
		if seen == keystore.Missing || seen == keystore.Everywhere && seenBefore {
			return seen
		}
		return keystore.Undetermined
	}
	return look
}

// visibility lets the worst view decide, since a verifier may meet any of them.
func (d *domain) visibility(views []view, public claim.PublicKey) keystore.Visibility {
	worst := keystore.Everywhere
	for _, v := range views {
		switch {
		case v.serves(public) && v.cramped != "": // a rotation would add a key; a replacement need not wait
			worst = min(worst, keystore.OnFirstChannel)
		case v.serves(public):
		case !d.isReadFirst(v.channel), v.cached, v.passedOver:
			worst = min(worst, keystore.OnFirstChannel)
		case v.answered():
			return keystore.Missing
		default:
			worst = keystore.Undetermined
		}
	}
	return worst
}

// isReadFirst reports whether some verifier takes a channel's answer as final. DNS is only a fallback
// for a domain with a mir.json, but not beside a leftover one, which some addresses may lack.
func (d *domain) isReadFirst(channel verifier.Channel) bool {
	return channel == verifier.HTTPS || d.wellKnown == config.Off
}

// assumedVisibility takes a key as seen once every write of it has succeeded.
func assumedVisibility(p *plan, public claim.PublicKey, written bool) keystore.Visibility {
	planned := view{keys: p.want.Document}.serves(public)
	if planned && written && len(p.failures) == 0 {
		return keystore.Everywhere
	}
	return keystore.Undetermined
}
