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
	"github.com/mir-keyd/mir-keyd/verifier"
)

// plan is the writes that would make the channels match a ring.
type plan struct {
	want keystore.Publication
	// chain locates the TXT records; unlocated says why it could not.
	chain     []dnsquery.Place
	unlocated error
	// harm says why the first record must not be added there.
	harm error
	// strays are our keys at names that a wildcard leads to.
	strays []stray
	// hadLeftover is set if the last look found a mir.json that we do not publish.
	hadLeftover bool

	host        dnsprovider.Provider
	add, remove []libdns.Record
	// addFitsOnlyAfterRemove is set if the name would pass its ceiling with both sets.
	addFitsOnlyAfterRemove bool
	// taken is how many places for keys go to others' values, as far as is known.
	taken     int
	writeFile bool

	fileLacksActive, hostLacksActive bool
	// absent are wanted keys that the DNS host or the file lacks.
	absent   []claim.PublicKey
	failures []string
}

func (p *plan) empty() bool { return len(p.add)+len(p.remove)+len(p.dueStrays()) == 0 && !p.writeFile }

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
	p.taken = ring.Findings.TakenInDNS
	if d.provider == "" {
		return p
	}
	p.chain, p.unlocated = d.outside.locate(ctx, d.txtName())
	if p.unlocated == nil {
		p.harm = dnsquery.CheckWrite(ctx, p.chain)
		p.strays = d.findStrays(ctx, p, ring, now)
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
		return fmt.Errorf(`%s holds keys that are not in the keystore, so it is left alone; if they are not yours, `+
			`delete the file, and otherwise keep them with `+
			`"mir-keyd keys import %[1]s", or, if the data folder was lost, run "mir-keyd restore"`, d.webroot)
	}
	p.writeFile = true
	p.fileLacksActive = fileLacksActive(ring, held)
	for _, key := range p.want.Document {
		if !(view{keys: held}).serves(key.Public) {
			p.absent = append(p.absent, key.Public)
		}
	}
	return nil
}

func lacksActive(ring *keystore.Ring, held []claim.Key) bool {
	active := ring.Active()
	return active != nil && !view{keys: held}.serves(active.Public)
}

// A damaged file yields keys without dates, and no verifier reads it.
func fileLacksActive(ring *keystore.Ring, held []claim.Key) bool {
	if len(held) > 0 && held[0].Created.IsZero() {
		held = nil
	}
	return lacksActive(ring, held)
}

func sameKey(a, b claim.Key) bool {
	return a.Public == b.Public && a.Created.Equal(b.Created) && a.Expires.Equal(b.Expires)
}

// apply tries every write, so that one failure does not keep a revoked key published.
func (d *domain) apply(ctx context.Context, p *plan) {
	if p.writeFile {
		p.fail("mir.json is not updated", d.webroot.write(p.want.Document))
	}
	d.applyRecords(ctx, p)
	d.removeStrays(ctx, p)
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
	for _, stray := range p.dueStrays() {
		changes = append(changes, "remove TXT "+stray.value+" from "+dnsquery.Display(stray.name))
	}
	return changes
}

// repairs says which of a plan's writes put back an active key that something else removed.
func (d *domain) repairs(ring *keystore.Ring, p *plan) (repairs []string) {
	active := ring.Active()
	if active == nil {
		return nil
	}
	// A channel that was only just configured has lost nothing.
	wasKnown := func(kind verifier.Channel) bool {
		isOfKind := func(c keystore.Channel) bool { return c.Kind == string(kind) }
		return d.skipSighting || slices.ContainsFunc(ring.Findings.Channels, isOfKind)
	}
	if p.fileLacksActive && wasKnown(verifier.HTTPS) {
		repairs = append(repairs, fmt.Sprintf("%s had lost the active key %s, and was written again; "+
			"keep the site's deploys from replacing .well-known", d.webroot, active.ShortID()))
	}
	if p.hostLacksActive && wasKnown(verifier.DNS) && len(p.strays) == 0 {
		repairs = append(repairs, fmt.Sprintf("%s had lost the active key %s, and was written again; "+
			"have whatever else manages the zone leave that name alone", d.txtName(), active.ShortID()))
	}
	return repairs
}
