// Package rfc2136 changes TXT values by dynamic update, signed with TSIG.
package rfc2136

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/libdns/libdns"
	"github.com/miekg/dns"

	"github.com/mir-keyd/mir-keyd/dnsprovider/internal/txt"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

// Provider talks to a zone's primary server, over TCP.
type Provider struct {
	// Server is host:port.
	Server string
	// KeyName, Algorithm (such as "hmac-sha256") and Secret (in base64) are the TSIG key.
	KeyName, Algorithm, Secret string
}

const (
	timeout = 10 * time.Second
	fudge   = 300 // seconds of clock skew that TSIG allows
)

func (p *Provider) exchange(ctx context.Context, message *dns.Msg) (*dns.Msg, error) {
	key := typed.Name(p.KeyName) + "."
	message.SetTsig(key, dns.CanonicalName(p.Algorithm), fudge, time.Now().Unix())
	client := dns.Client{Net: "tcp", Timeout: timeout, TsigSecret: map[string]string{key: p.Secret}}
	reply, _, err := client.ExchangeContext(ctx, message, typed.Host(p.Server))
	if reply != nil && reply.IsTsig() != nil {
		if hint, found := tsigHints[reply.IsTsig().Error]; found {
			return nil, fmt.Errorf("%s %s", p.Server, hint)
		}
	}

	// Only a signed reply counts. A refusal is explained first, as it may come unsigned.
	switch {
	case reply != nil && (reply.Rcode == dns.RcodeRefused || reply.Rcode == dns.RcodeNotAuth):
		return nil, fmt.Errorf("%s answers %s; "+
			"check that it is the zone's primary, and that key %s may update this name",
			p.Server, dns.RcodeToString[reply.Rcode], p.KeyName)
	case err != nil:
		return nil, fmt.Errorf("%s: %w", p.Server, err)
	case reply.Rcode != dns.RcodeSuccess && reply.Rcode != dns.RcodeNameError:
		return nil, fmt.Errorf("%s answers %s; see its log", p.Server, dns.RcodeToString[reply.Rcode])
	case reply.IsTsig() == nil: // the client would accept it
		return nil, fmt.Errorf("%s sent an unsigned reply; check that it knows key %s", p.Server, p.KeyName)
	}
	return reply, nil
}

var tsigHints = map[uint16]string{
	dns.RcodeBadSig:  "rejects the TSIG signature; check the secret",
	dns.RcodeBadKey:  "does not accept the TSIG key; check its name and algorithm, and that it may update this name",
	dns.RcodeBadTime: "rejects the TSIG time; the two clocks differ by over 5 minutes",
}

// GetTXT returns the values at one name.
func (p *Provider) GetTXT(ctx context.Context, zone, name string) (values []libdns.TXT, err error) {
	stored, err := p.read(ctx, txt.Owner(name, zone))
	for _, record := range stored.records {
		values = append(values, libdns.TXT{
			Name: name,
			TTL:  time.Duration(record.Hdr.Ttl) * time.Second,
			Text: strings.Join(record.Txt, ""),
		})
	}
	return values, err
}

// AppendRecords implements [libdns.RecordAppender].
func (p *Provider) AppendRecords(ctx context.Context, zone string, records []libdns.Record) ([]libdns.Record, error) {
	return p.update(ctx, zone, records, true)
}

// DeleteRecords implements [libdns.RecordDeleter].
func (p *Provider) DeleteRecords(ctx context.Context, zone string, records []libdns.Record) ([]libdns.Record, error) {
	return p.update(ctx, zone, records, false)
}

// update removes each value as it is stored, perhaps split, and adds it again if
// asked, all in one atomic message. A plain re-add would not change the TTL in Knot.
func (p *Provider) update(
	ctx context.Context, zone string, records []libdns.Record, add bool,
) ([]libdns.Record, error) {
	values, err := txt.Records(records)
	if err != nil {
		return nil, err
	}

	zone = txt.Zone(zone)
	message := new(dns.Msg).SetUpdate(zone)
	message.Compress = true
	stored := map[string]content{}
	changed := map[string][]string{}
	var additions []dns.RR
	for _, value := range values {
		owner := txt.Owner(value.Name, zone)
		if _, known := stored[owner]; !known {
			stored[owner], err = p.read(ctx, owner)
			if err != nil {
				return nil, err
			}
		}
		for _, record := range stored[owner].records {
			if strings.Join(record.Txt, "") == value.Data {
				message.Remove([]dns.RR{record})
			}
		}
		changed[owner] = append(changed[owner], value.Data)
		header := dns.RR_Header{Name: owner, Rrtype: dns.TypeTXT, Ttl: uint32(value.TTL.Seconds())}
		additions = append(additions, &dns.TXT{Hdr: header, Txt: []string{value.Data}})
	}
	if add {
		message.Insert(additions)
	}

	if len(message.Ns) == 0 {
		return nil, nil
	}
	for owner := range stored {
		if err := p.checkZone(ctx, zone, owner); err != nil {
			return nil, err
		}
	}
	if _, err := p.exchange(ctx, message); err != nil {
		return records, err
	}

	for _, owner := range slices.Sorted(maps.Keys(changed)) {
		if !add {
			p.awaitRemoved(ctx, owner, changed[owner])
		} else if err := p.confirmAdded(ctx, zone, owner, changed[owner]); err != nil {
			return records, err
		}
	}
	return records, nil
}
