// Package cloudflare changes TXT values through Cloudflare's API.
package cloudflare

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	sdk "github.com/cloudflare/cloudflare-go"
	"github.com/libdns/libdns"

	"github.com/mir-keyd/mir-keyd/dnsprovider/internal/txt"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

// Options are the access to one account.
type Options struct {
	Token string
	// ZoneID spares the lookup by name, and the Zone Read permission with it.
	// The ID of another zone is an error.
	ZoneID string
	// Endpoint replaces Cloudflare's API address.
	Endpoint string
}

// Provider is a Cloudflare account.
type Provider struct {
	api    *sdk.API
	zoneID string
	// zoneIDs remembers the IDs that were looked up or checked, by zone name.
	zoneIDs sync.Map
	// wrongZones remembers the faults that only a write could show, so that it is not tried again.
	wrongZones sync.Map
}

// New returns a provider. It makes no request.
func New(options Options) (*Provider, error) {
	settings := []sdk.Option{
		sdk.HTTPClient(&http.Client{Timeout: 20 * time.Second, Transport: &backOff{}, CheckRedirect: refuseRedirect}),
		// The SDK would repeat POSTs and ignore Retry-After; the caller retries instead.
		sdk.UsingRetryPolicy(0, 0, 0),
		sdk.UsingRateLimit(100),
	}
	if options.Endpoint != "" {
		settings = append(settings, sdk.BaseURL(strings.TrimRight(options.Endpoint, "/")))
	}
	api, err := sdk.NewWithAPIToken(options.Token, settings...)
	return &Provider{api: api, zoneID: options.ZoneID}, err
}

// refuseRedirect keeps the token at the host that it is meant for.
func refuseRedirect(next *http.Request, _ []*http.Request) error {
	return fmt.Errorf("the API redirects to %s; check dns.endpoint", next.URL.Host)
}

// backOff sends nothing until a 429's Retry-After has passed.
type backOff struct{ until atomic.Int64 }

func (b *backOff) RoundTrip(r *http.Request) (*http.Response, error) {
	if time.Now().UnixMilli() >= b.until.Load() {
		response, err := http.DefaultTransport.RoundTrip(r)
		if err != nil || response.StatusCode != http.StatusTooManyRequests {
			return response, err
		}
		_ = response.Body.Close()
		seconds, _ := strconv.Atoi(response.Header.Get("Retry-After"))
		wait := time.Duration(min(max(seconds, 1), 3600)) * time.Second
		b.until.Store(time.Now().Add(wait).UnixMilli())
	}
	return nil, fmt.Errorf("rate-limited until %s", time.UnixMilli(b.until.Load()).UTC().Format(time.RFC3339))
}

// NearestTTL implements [dnsprovider.TTLLimiter].
func (*Provider) NearestTTL(ttl time.Duration) time.Duration {
	return min(max(ttl, time.Minute), 24*time.Hour)
}

// Cloudflare's error codes. A bare 404 can also mean a wrong path.
var (
	duplicateCodes = []int{81057, 81058}
	missingCodes   = []int{81044}
	badPathCodes   = []int{7003}
	badTokenCodes  = []int{6003, 9109, 10000}
)

func hasCode(err error, codes []int) bool {
	var coded interface{ ErrorCodes() []int }
	if !errors.As(err, &coded) {
		return false
	}
	return slices.ContainsFunc(coded.ErrorCodes(), func(code int) bool { return slices.Contains(codes, code) })
}

func explain(err error) error {
	switch {
	case err == nil:
		return nil
	case hasCode(err, badTokenCodes):
		return fmt.Errorf("cloudflare: %w; check that the token is valid and has DNS Edit for this zone", err)
	case hasCode(err, badPathCodes):
		return fmt.Errorf("cloudflare: %w; check zone_id, which is the Zone ID on the zone's overview page", err)
	}
	return fmt.Errorf("cloudflare: %w", err)
}

// list leaves paging to the SDK, which setting a page size would turn off.
func (p *Provider) list(ctx context.Context, zone, name string) (*sdk.ResourceContainer, []sdk.DNSRecord, error) {
	container, err := p.zone(ctx, zone)
	if err != nil {
		return nil, nil, err
	}
	query := sdk.ListDNSRecordsParams{Type: "TXT", Name: owner(name, zone)}
	records, _, err := p.api.ListDNSRecords(ctx, container, query)
	records = slices.DeleteFunc(records, func(r sdk.DNSRecord) bool { return typed.Name(r.Name) != query.Name })
	return container, records, err
}

func owner(name, zone string) string { return strings.TrimSuffix(txt.Owner(name, zone), ".") }

// GetTXT returns the values at one name.
func (p *Provider) GetTXT(ctx context.Context, zone, name string) (values []libdns.TXT, err error) {
	_, records, err := p.list(ctx, zone, name)
	for _, record := range records {
		if record.TTL == 1 { // "automatic"
			record.TTL = 300
		}
		values = append(values, libdns.TXT{
			Name: name,
			TTL:  time.Duration(record.TTL) * time.Second,
			Text: txt.Unquote(record.Content),
		})
	}
	return values, explain(err)
}

// valueChange is given a value and the stored records that hold it.
type valueChange func(container *sdk.ResourceContainer, value libdns.RR, holders []sdk.DNSRecord) error

// eachValue calls apply with the records that hold each value. Contents are
// compared here, because the API's filter ignores letter case.
func (p *Provider) eachValue(
	ctx context.Context, zone string, records []libdns.Record, apply valueChange,
) ([]libdns.Record, error) {
	values, err := txt.Records(records)
	if err != nil {
		return nil, err
	}
	var container *sdk.ResourceContainer
	var stored []sdk.DNSRecord
	for i, value := range values {
		if i == 0 || value.Name != values[i-1].Name {
			container, stored, err = p.list(ctx, zone, value.Name)
		}
		if err == nil {
			holders := slices.DeleteFunc(slices.Clone(stored), func(r sdk.DNSRecord) bool {
				return txt.Unquote(r.Content) != value.Data
			})
			err = apply(container, value, holders)
		}
		if err != nil {
			return records[:i], explain(err)
		}
	}
	return records, nil
}

// AppendRecords implements [libdns.RecordAppender].
func (p *Provider) AppendRecords(ctx context.Context, zone string, records []libdns.Record) ([]libdns.Record, error) {
	add := func(container *sdk.ResourceContainer, value libdns.RR, holders []sdk.DNSRecord) error {
		ttl := int(p.NearestTTL(value.TTL).Seconds())
		for _, holder := range holders {
			change := sdk.UpdateDNSRecordParams{
				ID:      holder.ID,
				Type:    "TXT",
				Name:    holder.Name,
				Content: holder.Content,
				TTL:     ttl,
				Tags:    holder.Tags,
			}
			if _, err := p.api.UpdateDNSRecord(ctx, container, change); err != nil {
				return err
			}
		}
		if len(holders) > 0 {
			return nil
		}
		return p.create(ctx, container, typed.Name(zone), sdk.CreateDNSRecordParams{
			Type:    "TXT",
			Name:    owner(value.Name, zone),
			Content: txt.Quote(value.Data),
			TTL:     ttl,
		})
	}
	return p.eachValue(ctx, zone, records, add)
}

// DeleteRecords implements [libdns.RecordDeleter].
func (p *Provider) DeleteRecords(ctx context.Context, zone string, records []libdns.Record) ([]libdns.Record, error) {
	remove := func(container *sdk.ResourceContainer, _ libdns.RR, holders []sdk.DNSRecord) error {
		for _, holder := range holders {
			if err := p.api.DeleteDNSRecord(ctx, container, holder.ID); err != nil && !hasCode(err, missingCodes) {
				return err
			}
		}
		return nil
	}
	return p.eachValue(ctx, zone, records, remove)
}
