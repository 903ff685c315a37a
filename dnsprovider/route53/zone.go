package route53

import (
	"context"
	"fmt"
	"slices"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/route53"
	"github.com/aws/aws-sdk-go-v2/service/route53/types"

	"github.com/mir-keyd/mir-keyd/dnsprovider/internal/txt"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

// zone returns a zone's ID. A lookup or check that succeeds is never repeated.
func (p *Provider) zone(ctx context.Context, name string) (id string, err error) {
	name = txt.Zone(name)
	if id, known := p.zoneIDs.Load(name); known {
		return id.(string), nil
	}
	id = p.zoneID
	if id == "" {
		id, err = p.lookUpZone(ctx, name)
	} else {
		err = p.checkZoneID(ctx, name)
	}
	if err != nil {
		return "", err
	}
	p.zoneIDs.Store(name, id)
	return id, nil
}

// lookUpZone passes over private zones, which may share the public one's name.
func (p *Provider) lookUpZone(ctx context.Context, name string) (string, error) {
	var public []string
	request := &sdk.ListHostedZonesByNameInput{DNSName: aws.String(toOctal(name))}
	for {
		page, err := p.api.ListHostedZonesByName(ctx, request)
		if err != nil {
			return "", err
		}
		for _, zone := range page.HostedZones {
			if sameName(zone.Name, name) && !isPrivate(zone) {
				public = append(public, aws.ToString(zone.Id))
			}
		}
		if !page.IsTruncated || !sameName(page.NextDNSName, name) {
			break
		}
		request.HostedZoneId = page.NextHostedZoneId
	}
	if len(public) != 1 {
		return "", fmt.Errorf("the account has %d public zones named %s; set zone_id", len(public), name)
	}
	return public[0], nil
}

func isPrivate(zone types.HostedZone) bool { return zone.Config != nil && zone.Config.PrivateZone }

// checkZoneID fails unless the given ID is that of the public zone of this name.
func (p *Provider) checkZoneID(ctx context.Context, name string) error {
	answer, err := p.api.GetHostedZone(ctx, &sdk.GetHostedZoneInput{Id: &p.zoneID})
	if err != nil || answer.HostedZone == nil { // the policy need not allow that call
		return p.checkApex(ctx, name)
	}
	switch zone := *answer.HostedZone; {
	case !sameName(zone.Name, name):
		return wrongZone(name, "it is that of "+typed.Name(fromOctal(zone.Name)))
	case p.publicOnly && isPrivate(zone):
		return wrongZone(name, itIsPrivate)
	}
	return nil
}

// privateServer is one of the name servers that Amazon lists for every private zone, and for no public one.
const privateServer = "ns-0.awsdns-00.com"

// checkApex tells a zone by its first records, which are those of its apex.
func (p *Provider) checkApex(ctx context.Context, name string) error {
	request := &sdk.ListResourceRecordSetsInput{HostedZoneId: &p.zoneID, MaxItems: aws.Int32(20)}
	page, err := p.api.ListResourceRecordSets(ctx, request)
	if err != nil {
		return err
	}
	isPrivateServer := func(r types.ResourceRecord) bool { return typed.Name(aws.ToString(r.Value)) == privateServer }
	for _, set := range page.ResourceRecordSets {
		owner := fromOctal(set.Name)
		otherApex := set.Type == types.RRTypeSoa && !sameName(set.Name, name)
		switch {
		case otherApex, !txt.InZone(owner, name):
			return wrongZone(name, "it is that of "+typed.Name(owner))
		case p.publicOnly && set.Type == types.RRTypeNs && slices.ContainsFunc(set.ResourceRecords, isPrivateServer):
			return wrongZone(name, itIsPrivate)
		}
	}
	return nil
}

const itIsPrivate = "it is that of a private zone, which verifiers cannot see"

func wrongZone(name, evidence string) error {
	return fmt.Errorf("zone_id is not the ID of the public zone %s: %s; correct zone_id, or remove it",
		typed.Name(name), evidence)
}
