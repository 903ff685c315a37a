package publisher

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/libdns/libdns"

	"github.com/mir-keyd/mir-keyd/dnsprovider"
	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	"github.com/mir-keyd/mir-keyd/internal/protocol/sight"
	"github.com/mir-keyd/mir-keyd/internal/system/pause"
)

// Challenge is one TXT value for an ACME dns-01 challenge, written through the
// same DNS host as a domain's keys.
type Challenge struct {
	domain      *domain
	name, value string
}

// Challenge prepares a value at name. The domain must have a DNS host.
func (p *Publisher) Challenge(domain, name, value string) Challenge {
	return Challenge{p.domains[domain], name, value}
}

// Add writes the value, unless that would change what another name resolves to.
func (c Challenge) Add(ctx context.Context) error {
	chain, err := c.domain.outside.locate(ctx, c.name)
	if err != nil {
		return err
	}
	if err := dnsquery.CheckWrite(ctx, chain); err != nil {
		return err
	}
	return c.write(ctx, chain, dnsprovider.Provider.AppendRecords)
}

// Remove deletes the value.
func (c Challenge) Remove(ctx context.Context) error {
	chain, err := c.domain.outside.locate(ctx, c.name)
	if err != nil {
		return err
	}
	return c.write(ctx, chain, dnsprovider.Provider.DeleteRecords)
}

// recordChange is one of the two writes of a provider.
type recordChange func(dnsprovider.Provider, context.Context, string, []libdns.Record) ([]libdns.Record, error)

func (c Challenge) write(ctx context.Context, chain []dnsquery.Place, change recordChange) error {
	host, err := c.domain.host(ctx)
	if err != nil {
		return err
	}
	zone, name := records(chain)
	held, err := host.GetTXT(ctx, zone, name)
	if err != nil {
		return err
	}
	ttl := sharedTTL(chain, held, time.Minute)
	_, err = change(host, ctx, zone, []libdns.Record{libdns.TXT{Name: name, TTL: ttl, Text: c.value}})
	return err
}

// Wait returns once every authoritative server has the value, since the CA may ask any.
func (c Challenge) Wait(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Minute)
	defer cancel()
	for tries := 1; ; tries++ {
		chain, err := c.domain.outside.locate(ctx, c.name)
		if err == nil {
			views := c.domain.outside.dns(ctx, chain, sight.Full).withoutResolver()
			lagging := slices.IndexFunc(views, func(v view) bool { return !slices.Contains(v.foreign, c.value) })
			if lagging < 0 {
				return nil
			}
			lack := fmt.Errorf("%s does not serve the challenge at %s", views[lagging].where, c.name)
			err = errors.Join(lack, views[lagging].err)
		}
		if !pause.For(ctx, pause.Backoff(tries, 200*time.Millisecond, 5*time.Second)) {
			return err
		}
	}
}
