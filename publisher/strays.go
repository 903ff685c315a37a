package publisher

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/libdns/libdns"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	"github.com/mir-keyd/mir-keyd/keystore"
)

// stray is a key of ours at the target of a wildcard CNAME, where it speaks for every name that
// the wildcard covers. It gets there when the wildcard is taken for an alias of _mir-key.
type stray struct {
	name, value string
	// wildcardTTL is how long verifiers may still be led there once _mir-key has records of its own.
	wildcardTTL time.Duration
	// due is set once no verifier needs it there.
	due bool
}

func (d *domain) findStrays(ctx context.Context, p *plan, ring *keystore.Ring, now time.Time) (strays []stray) {
	last := p.chain[len(p.chain)-1]
	until := ring.Findings.StraysUntil
	moved := !last.Wildcard && !until.IsZero() && !now.Before(until)
	for _, target := range d.outside.wildcardTargets(ctx, last) {
		// Another domain's own records may hold the same key, if both imported it.
		if target.Name == last.Name || strings.HasPrefix(target.Name, claim.TXTLabel+".") {
			continue
		}
		for _, value := range target.Texts {
			if public, isKey := claim.ParseTXT(value); isKey && ring.Find(public) != nil {
				strays = append(strays, stray{
					name:        target.Name,
					value:       value,
					wildcardTTL: target.TTL,
					due:         moved || !slices.Contains(p.want.DNS, public),
				})
			}
		}
	}
	slices.SortFunc(strays, func(a, b stray) int { return strings.Compare(a.name+a.value, b.name+b.value) })
	return strays
}

// dueStrays returns those that this plan removes.
func (p *plan) dueStrays() []stray {
	return slices.DeleteFunc(slices.Clone(p.strays), func(s stray) bool { return !s.due || p.host == nil })
}

func (d *domain) removeStrays(ctx context.Context, p *plan) {
	byName := map[string][]string{}
	for _, s := range p.dueStrays() {
		byName[s.name] = append(byName[s.name], s.value)
	}
	for name, values := range byName {
		p.fail("keys are not removed from "+dnsquery.Display(name), d.removeValues(ctx, p, name, values))
	}
}

func (d *domain) removeValues(ctx context.Context, p *plan, owner string, values []string) error {
	chain, err := d.outside.locate(ctx, owner)
	if err != nil {
		return err
	}
	zone, name := records(chain)
	var doomed []libdns.Record
	for _, value := range values {
		doomed = append(doomed, libdns.TXT{Name: name, Text: value})
	}
	_, err = p.host.DeleteRecords(ctx, zone, doomed)
	return err
}

// noteStrays starts the wait after which strays are removed, once _mir-key itself serves every key.
func (d *domain) noteStrays(found *keystore.Findings, ring *keystore.Ring, views []view, p *plan) {
	var wait time.Duration
	var waiting string
	for _, s := range p.strays {
		wait = max(wait, s.wildcardTTL)
		if s.due && d.host == nil {
			found.Manual = append(found.Manual, fmt.Sprintf("remove %s IN TXT %q", s.name, s.value))
		}
		if !s.due {
			waiting = dnsquery.Display(s.name)
		}
	}
	if len(p.strays) > 0 && d.servesAllByItself(views, p) {
		found.StraysUntil = ring.Findings.StraysUntil
		if found.StraysUntil.IsZero() {
			found.StraysUntil = found.CheckedAt.Add(wait)
		}
	}
	if waiting != "" {
		found.Notes = append(found.Notes, fmt.Sprintf("keys are at %s, where a wildcard gives them to other names "+
			"too; they are to go once %s has its own and caches have caught up. Check the TTL of the other "+
			"TXT values there, which took on the keys'", waiting, d.txtName()))
	}
}

func (d *domain) servesAllByItself(views []view, p *plan) bool {
	if d.skipSighting {
		return len(p.failures) == 0
	}
	inDNS := dnsViews(views)
	return len(inDNS) > 0 && !slices.ContainsFunc(inDNS, func(v view) bool {
		lacksKey := slices.ContainsFunc(p.want.DNS, func(public claim.PublicKey) bool { return !v.serves(public) })
		return lacksKey || v.byWildcard && !v.resolver
	})
}
