package publisher

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/libdns/libdns"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/dnsprovider"
	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	"github.com/mir-keyd/mir-keyd/internal/protocol/ceiling"
	"github.com/mir-keyd/mir-keyd/keystore"
)

// records returns the zone, and the name within it, of a chain's TXT records.
func records(chain []dnsquery.Place) (zone, name string) {
	last := chain[len(chain)-1]
	return last.Zone, libdns.RelativeName(last.Name, last.Zone)
}

// heldValues is a name's TXT values, sorted by what is to become of them.
type heldValues struct {
	wanted, unwanted []libdns.TXT
	// present are the keys among wanted.
	present []claim.Key
	foreign []libdns.TXT
}

func sortValues(values []libdns.TXT, ring *keystore.Ring, want []claim.PublicKey) (held heldValues) {
	byText := make(map[string]claim.PublicKey, len(want))
	for _, public := range want {
		byText[public.TXT()] = public
	}
	for _, value := range values {
		public, wanted := byText[value.Text]
		if !wanted { // ours in an older spelling, ours and unwanted, or not ours
			public, _ = claim.ParseTXT(value.Text)
			wanted = slices.Contains(want, public)
		}
		switch {
		case wanted:
			held.wanted = append(held.wanted, value)
			held.present = append(held.present, claim.Key{Public: public})
		case ring.Find(public) != nil:
			held.unwanted = append(held.unwanted, value)
		default:
			held.foreign = append(held.foreign, value)
		}
	}
	return held
}

func (d *domain) planRecords(ctx context.Context, p *plan, ring *keystore.Ring) (err error) {
	if p.unlocated != nil {
		return p.unlocated
	}
	p.host, err = d.host(ctx)
	if err != nil {
		return err
	}
	zone, name := records(p.chain)
	values, err := p.host.GetTXT(ctx, zone, name)
	if err != nil {
		return err
	}
	held := sortValues(values, ring, p.want.DNS)
	ours := len(held.wanted) + len(held.unwanted)
	var missing []claim.PublicKey
	for _, public := range p.want.DNS {
		if !(view{keys: held.present}).serves(public) {
			missing = append(missing, public)
		}
	}
	p.absent = append(p.absent, missing...)
	if ours == 0 && p.harm != nil { // only the first record makes the name exist
		return p.harm
	}
	p.hostLacksActive = lacksActive(ring, held.present)

	ttl := p.want.TTL
	if limiter, ok := p.host.(dnsprovider.TTLLimiter); ok {
		ttl = limiter.NearestTTL(ttl)
	}
	ttl = sharedTTL(p.chain, held.foreign, ttl)
	for _, value := range held.unwanted {
		p.remove = append(p.remove, libdns.TXT{Name: name, Text: value.Text})
	}
	for _, value := range held.wanted {
		if value.TTL != ttl {
			p.add = append(p.add, libdns.TXT{Name: name, TTL: ttl, Text: value.Text})
		}
	}

	missing, err = d.fit(p, held, missing)
	for _, public := range missing {
		p.add = append(p.add, libdns.TXT{Name: name, TTL: ttl, Text: public.TXT()})
	}
	return err
}

// fit returns the newest of the missing keys that can be added without passing the ceiling.
// A name that is past it already may stay as full as it is, so that a revocation has room.
func (d *domain) fit(p *plan, held heldValues, missing []claim.PublicKey) ([]claim.PublicKey, error) {
	var others []string
	for _, value := range held.foreign {
		others = append(others, value.Text)
	}
	p.taken = ceiling.TakenInDNS(d.provider, others)
	ours := len(held.wanted) + len(held.unwanted)
	limit := max(ceiling.DNS-p.taken, ours)
	p.addFitsOnlyAfterRemove = ours+len(missing) > limit
	excess := len(held.wanted) + len(missing) - limit
	if excess <= 0 {
		return missing, nil
	}
	return missing[excess:], fmt.Errorf(`%s has no room for %d of its keys; remove values that are not needed `+
		`there, or run "mir-keyd keys prune"`, d.txtName(), excess)
}

// sharedTTL returns the TTL to write. A set has one TTL, and where an alias leads to a name
// that has other uses, such as a zone's apex with its SPF record, that TTL is not ours to change.
func sharedTTL(chain []dnsquery.Place, others []libdns.TXT, ours time.Duration) time.Duration {
	label, _, _ := strings.Cut(chain[0].Name, ".")
	dedicated := strings.HasPrefix(chain[len(chain)-1].Name, label+".")
	if dedicated || len(others) == 0 {
		return ours
	}
	return others[0].TTL
}

func (d *domain) applyRecords(ctx context.Context, p *plan) {
	var removeErr error
	if len(p.remove) > 0 {
		zone, _ := records(p.chain)
		_, removeErr = p.host.DeleteRecords(ctx, zone, p.remove)
		p.fail("old keys are not removed from DNS", removeErr)
	}
	switch {
	case len(p.add) == 0:
	case removeErr != nil && p.addFitsOnlyAfterRemove:
		p.fail("DNS is not updated", errors.New("there is no room for new keys until the old ones are gone"))
	default:
		zone, _ := records(p.chain)
		_, err := p.host.AppendRecords(ctx, zone, p.add)
		p.fail("DNS is not updated", err)
	}
}
