package cloudflare

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	sdk "github.com/cloudflare/cloudflare-go"

	"github.com/mir-keyd/mir-keyd/dnsprovider/internal/txt"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

// Cloudflare refuses no name for being outside a zone: it appends the zone's name. So a
// wrong zone ID must be noticed here. Its answers may spell any name in Unicode.

// zone returns a zone's ID. A lookup or check that succeeds is never repeated.
func (p *Provider) zone(ctx context.Context, name string) (*sdk.ResourceContainer, error) {
	name = typed.Name(name)
	if fault, known := p.wrongZones.Load(name); known {
		return nil, fault.(error)
	}
	if id, known := p.zoneIDs.Load(name); known {
		return sdk.ZoneIdentifier(id.(string)), nil
	}

	var err error
	id := p.zoneID
	if id == "" {
		id, err = p.lookUpZone(ctx, name)
	} else {
		err = p.checkZoneID(ctx, name)
	}
	if err != nil {
		return nil, err
	}
	p.zoneIDs.Store(name, id)
	return sdk.ZoneIdentifier(id), nil
}

func (p *Provider) lookUpZone(ctx context.Context, name string) (string, error) {
	zones, err := p.api.ListZonesContext(ctx, sdk.WithZoneFilters(name, "", ""))
	if err != nil {
		return "", err
	}
	matches := slices.DeleteFunc(zones.Result, func(z sdk.Zone) bool { return typed.Name(z.Name) != name })
	if len(matches) != 1 {
		return "", fmt.Errorf("the token sees %d zones named %s; give it Zone Read, or set zone_id", len(matches), name)
	}
	return matches[0].ID, nil
}

// checkZoneID fails if the given ID is not that of the named zone. A token without
// Zone Read cannot ask, but the names of a few records tell as much.
func (p *Provider) checkZoneID(ctx context.Context, name string) error {
	if zone, err := p.api.ZoneDetails(ctx, p.zoneID); err == nil && zone.Name != "" {
		if actual := typed.Name(zone.Name); actual != name {
			return wrongZone(name, "it is that of "+actual)
		}
		return nil
	}

	firstPage := sdk.ListDNSRecordsParams{ResultInfo: sdk.ResultInfo{PerPage: 20}}
	records, _, err := p.api.ListDNSRecords(ctx, sdk.ZoneIdentifier(p.zoneID), firstPage)
	for _, record := range records {
		if !txt.InZone(record.Name, name) {
			return wrongZone(name, "that zone holds "+typed.Name(record.Name))
		}
	}
	return err
}

func wrongZone(name, evidence string) error {
	return fmt.Errorf("zone_id is not the ID of the zone %s: %s; copy the Zone ID from the overview page of %[1]s",
		name, evidence)
}

// create adds a record, and takes it back if it lands in another zone. A zone
// without records gives no earlier sign of that.
func (p *Provider) create(
	ctx context.Context, container *sdk.ResourceContainer, zone string, record sdk.CreateDNSRecordParams,
) error {
	created, err := p.api.CreateDNSRecord(ctx, container, record)
	candidates := []sdk.DNSRecord{created}
	if err != nil && p.zoneID != "" { // it may exist although no answer says so
		sameContent := sdk.ListDNSRecordsParams{Type: record.Type, Content: record.Content}
		candidates, _, _ = p.api.ListDNSRecords(ctx, container, sameContent)
	}

	for _, stored := range candidates {
		actual, appended := strings.CutPrefix(typed.Name(stored.Name), record.Name+".")
		if !appended || stored.Content != "" && txt.Unquote(stored.Content) != txt.Unquote(record.Content) {
			continue
		}
		fault := wrongZone(zone, "it is that of "+actual)
		if err := p.api.DeleteDNSRecord(ctx, container, stored.ID); err != nil {
			fault = errors.Join(fault, fmt.Errorf("remove the TXT record %s by hand: %w", stored.Name, err))
		}
		p.wrongZones.Store(zone, fault)
		return fault
	}
	if hasCode(err, duplicateCodes) {
		return nil
	}
	return err
}
