// Package rfc2136 changes TXT values by dynamic update, signed with TSIG.
package rfc2136

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/libdns/libdns"
	"github.com/miekg/dns"

	"github.com/mir-keyd/mir-keyd/dnsprovider/internal/txt"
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
	key := dns.CanonicalName(p.KeyName)
	message.SetTsig(key, dns.CanonicalName(p.Algorithm), fudge, time.Now().Unix())
	client := dns.Client{Net: "tcp", Timeout: timeout, TsigSecret: map[string]string{key: p.Secret}}
	reply, _, err := client.ExchangeContext(ctx, message, p.Server)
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

// read asks the primary itself: a transfer would need more rights.
func (p *Provider) read(ctx context.Context, owner string) (records []*dns.TXT, err error) {
	query := new(dns.Msg).SetQuestion(owner, dns.TypeTXT)
	query.RecursionDesired = false
	reply, err := p.exchange(ctx, query)
	if err != nil {
		return nil, err
	}
	if !reply.Authoritative {
		return nil, fmt.Errorf("%s is not authoritative for %s", p.Server, owner)
	}
	for _, rr := range reply.Answer {
		if record, ok := rr.(*dns.TXT); ok && strings.EqualFold(record.Hdr.Name, owner) {
			records = append(records, record)
		}
	}
	return records, nil
}

// GetTXT returns the values at one name.
func (p *Provider) GetTXT(ctx context.Context, zone, name string) (values []libdns.TXT, err error) {
	records, err := p.read(ctx, txt.Owner(name, zone))
	for _, record := range records {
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

	message := new(dns.Msg).SetUpdate(dns.Fqdn(zone))
	message.Compress = true
	stored := map[string][]*dns.TXT{}
	var additions []dns.RR
	for _, value := range values {
		owner := txt.Owner(value.Name, zone)
		if _, known := stored[owner]; !known {
			stored[owner], err = p.read(ctx, owner)
			if err != nil {
				return nil, err
			}
		}
		for _, record := range stored[owner] {
			if strings.Join(record.Txt, "") == value.Data {
				message.Remove([]dns.RR{record})
			}
		}
		header := dns.RR_Header{Name: owner, Rrtype: dns.TypeTXT, Ttl: uint32(value.TTL.Seconds())}
		additions = append(additions, &dns.TXT{Hdr: header, Txt: []string{value.Data}})
	}
	if add {
		message.Insert(additions)
	}

	if len(message.Ns) == 0 {
		return nil, nil
	}
	if _, err := p.exchange(ctx, message); err != nil || !add {
		return records, err
	}
	return records, p.confirm(ctx, zone, values[len(values)-1])
}

// confirm reads a value back, since servers silently drop a TXT added at a CNAME.
func (p *Provider) confirm(ctx context.Context, zone string, value libdns.RR) error {
	stored, err := p.GetTXT(ctx, zone, value.Name)
	if err == nil && !slices.ContainsFunc(stored, func(t libdns.TXT) bool { return t.Text == value.Data }) {
		owner := txt.Owner(value.Name, zone)
		return errors.New(p.Server + " took the update but dropped it; is there a CNAME at " + owner + "?")
	}
	return err
}
