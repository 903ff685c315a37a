package publisher

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/libdns/libdns"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/dnsprovider"
	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	"github.com/mir-keyd/mir-keyd/keystore"
)

// plan is the writes that would make the channels match a ring.
type plan struct {
	want keystore.Publication
	// chain locates the TXT records; unlocated says why it could not.
	chain     []dnsquery.Place
	unlocated error
	// hadLeftover is set if the last look found a mir.json that we do not publish.
	hadLeftover bool

	host        dnsprovider.Provider
	add, remove []libdns.Record
	writeFile   bool
	// absent are wanted keys that the DNS host or the file lacks.
	absent   []claim.PublicKey
	failures []string
}

func (p *plan) empty() bool { return len(p.add)+len(p.remove) == 0 && !p.writeFile }

func (p *plan) fail(what string, err error) {
	if err != nil {
		p.failures = append(p.failures, what+": "+err.Error())
	}
}

func (d *domain) txtName() string { return claim.TXTLabel + "." + d.name }

// survey is a plan without writes: what is wanted, and where to look for it.
func (d *domain) survey(ctx context.Context, ring *keystore.Ring, now time.Time) *plan {
	p := &plan{want: ring.Publication(now, d.policy)}
	p.hadLeftover = ring.Findings.Leftover
	if d.provider != "" {
		p.chain, p.unlocated = d.outside.locate(ctx, d.txtName())
	}
	return p
}

// plan reads the DNS host and the file. A failed read leads to no write.
func (d *domain) plan(ctx context.Context, ring *keystore.Ring, now time.Time) *plan {
	p := d.survey(ctx, ring, now)
	if d.webroot != nil {
		p.fail("mir.json is not updated", d.planFile(p, ring))
	}
	if d.host != nil {
		p.fail("DNS is not updated", d.planRecords(ctx, p, ring))
	}
	return p
}

func (d *domain) planFile(p *plan, ring *keystore.Ring) error {
	held, unknown, err := d.webroot.read()
	if err != nil {
		return err
	}
	if unknown == 0 && slices.EqualFunc(held, p.want.Document, sameKey) {
		return nil
	}
	for _, key := range held {
		if ring.Find(key.Public) == nil {
			unknown++
		}
	}
	if unknown > 0 {
		return fmt.Errorf(`%s holds keys that are not in the keystore, so it is left alone; keep them with `+
			`"mir-keyd keys import %[1]s", or, if the data folder was lost, run "mir-keyd restore"`, d.webroot)
	}
	p.writeFile = true
	for _, key := range p.want.Document {
		if !(view{keys: held}).serves(key.Public) {
			p.absent = append(p.absent, key.Public)
		}
	}
	return nil
}

func sameKey(a, b claim.Key) bool {
	return a.Public == b.Public && a.Created.Equal(b.Created) && a.Expires.Equal(b.Expires)
}

// records returns the zone, and the name within it, of a chain's TXT records.
func records(chain []dnsquery.Place) (zone, name string) {
	last := chain[len(chain)-1]
	return last.Zone, libdns.RelativeName(last.Name, last.Zone)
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
	held, err := p.host.GetTXT(ctx, zone, name)
	if err != nil {
		return err
	}
	ttl := p.want.TTL
	if limiter, ok := p.host.(dnsprovider.TTLLimiter); ok {
		ttl = limiter.NearestTTL(ttl)
	}
	wanted := make(map[string]claim.PublicKey, len(p.want.DNS))
	for _, public := range p.want.DNS {
		wanted[public.TXT()] = public
	}
	present := make([]claim.PublicKey, 0, len(held))
	for _, value := range held {
		public, keep := wanted[value.Text]
		if !keep { // ours in an older spelling, ours and unwanted, or not ours
			public, _ = claim.ParseTXT(value.Text)
			keep = slices.Contains(p.want.DNS, public)
		}
		switch {
		case keep:
			present = append(present, public)
			if value.TTL != ttl {
				p.add = append(p.add, libdns.TXT{Name: name, TTL: ttl, Text: value.Text})
			}
		case ring.Find(public) != nil:
			p.remove = append(p.remove, libdns.TXT{Name: name, Text: value.Text})
		}
	}
	for _, public := range p.want.DNS {
		if !slices.Contains(present, public) {
			p.add = append(p.add, libdns.TXT{Name: name, TTL: ttl, Text: public.TXT()})
			p.absent = append(p.absent, public)
		}
	}
	return nil
}

// apply tries every write, so that one failure does not keep a revoked key published.
func (d *domain) apply(ctx context.Context, p *plan) {
	if p.writeFile {
		p.fail("mir.json is not updated", d.webroot.write(p.want.Document))
	}
	if len(p.remove) > 0 {
		zone, _ := records(p.chain)
		_, err := p.host.DeleteRecords(ctx, zone, p.remove)
		p.fail("old keys are not removed from DNS", err)
	}
	if len(p.add) > 0 {
		zone, _ := records(p.chain)
		_, err := p.host.AppendRecords(ctx, zone, p.add)
		p.fail("DNS is not updated", err)
	}
}

func (d *domain) describe(p *plan) []string {
	changes := []string{}
	if p.writeFile {
		changes = append(changes, "write "+d.webroot.String())
	}
	for _, record := range p.remove {
		changes = append(changes, "remove TXT "+record.RR().Data)
	}
	for _, record := range p.add {
		changes = append(changes, fmt.Sprintf("set TXT %s with TTL %.0f", record.RR().Data, record.RR().TTL.Seconds()))
	}
	return changes
}
