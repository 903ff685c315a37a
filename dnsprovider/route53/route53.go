// Package route53 changes TXT values through Amazon Route 53.
package route53

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/credentials"
	sdk "github.com/aws/aws-sdk-go-v2/service/route53"
	"github.com/aws/aws-sdk-go-v2/service/route53/types"
	"github.com/aws/smithy-go"
	"github.com/libdns/libdns"

	"github.com/mir-keyd/mir-keyd/dnsprovider/internal/txt"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
)

// Options are the access to one account.
type Options struct {
	// CredentialsFile is in the format of ~/.aws/credentials. Without one, the
	// SDK's usual sources apply, down to the instance's role.
	CredentialsFile string
	// ZoneID spares the lookup by name. The ID of another zone is an error.
	ZoneID string
	// PublicOnly makes the ID of a private zone an error too.
	PublicOnly bool
	// Endpoint replaces Amazon's API address.
	Endpoint string
}

// Provider is a Route 53 account.
type Provider struct {
	api        *sdk.Client
	zoneID     string
	publicOnly bool
	// zoneIDs remembers the IDs that were looked up or checked, by zone name. A pointer keeps Provider comparable.
	zoneIDs *sync.Map
}

// New returns a provider. It makes no request.
func New(ctx context.Context, options Options) (*Provider, error) {
	settings := []func(*config.LoadOptions) error{
		config.WithDefaultRegion("us-east-1"),
		config.WithHTTPClient(awshttp.NewBuildableClient().WithTimeout(20 * time.Second)),
	}
	keys := aws.Credentials{
		AccessKeyID:     os.Getenv("AWS_ACCESS_KEY_ID"),
		SecretAccessKey: os.Getenv("AWS_SECRET_ACCESS_KEY"),
		SessionToken:    os.Getenv("AWS_SESSION_TOKEN"),
	}
	if options.CredentialsFile != "" {
		profile, err := config.LoadSharedConfigProfile(ctx, "default", func(o *config.LoadSharedConfigOptions) {
			o.CredentialsFiles = []string{options.CredentialsFile}
			o.ConfigFiles = []string{}
		})
		if err != nil || !profile.Credentials.HasKeys() { // not wrapped: a parse error may quote the secret
			return nil, fmt.Errorf("route53: %s must be readable, "+
				"and hold aws_access_key_id and aws_secret_access_key under [default]", options.CredentialsFile)
		}
		static := credentials.StaticCredentialsProvider{Value: profile.Credentials}
		settings = append(settings, config.WithCredentialsProvider(static))
		keys = profile.Credentials
	}
	if err := checkKeys(keys, cmp.Or(options.CredentialsFile, "the environment")); err != nil {
		return nil, err
	}
	loaded, err := config.LoadDefaultConfig(ctx, settings...)
	if err != nil {
		return nil, explain(err)
	}
	if options.Endpoint != "" {
		loaded.BaseEndpoint = &options.Endpoint
	}
	return &Provider{
		api:        sdk.NewFromConfig(loaded),
		zoneID:     options.ZoneID,
		publicOnly: options.PublicOnly,
		zoneIDs:    new(sync.Map),
	}, nil
}

// checkKeys names a slip in pasting, which Amazon would only call an invalid token or signature.
func checkKeys(keys aws.Credentials, place string) error {
	for _, key := range []struct{ name, value string }{
		{"AWS_ACCESS_KEY_ID", keys.AccessKeyID},
		{"AWS_SECRET_ACCESS_KEY", keys.SecretAccessKey},
		{"AWS_SESSION_TOKEN", keys.SessionToken},
	} {
		if flaw := typed.SecretFlaw(key.value); flaw != "" {
			return typed.PastedError("route53: " + key.name + " in " + place + " " + flaw)
		}
	}
	return nil
}

func explain(err error) error {
	if err == nil {
		return nil
	}
	if batch, ok := errors.AsType[*types.InvalidChangeBatch](err); ok && len(batch.Messages) > 0 {
		return fmt.Errorf("route53: %s: %s", batch.ErrorCode(), strings.Join(batch.Messages, "; "))
	}
	if refusal, ok := errors.AsType[smithy.APIError](err); ok {
		// Without the request ID, so that equal faults read alike.
		return fmt.Errorf("route53: %s: %s", refusal.ErrorCode(), refusal.ErrorMessage())
	}
	return fmt.Errorf("route53: %w", err)
}

// read returns the TXT set at owner, which is empty if there is none. A listing
// starts at or after the name asked for, so the answer may be a neighbour.
func (p *Provider) read(ctx context.Context, zoneID, owner string) (types.ResourceRecordSet, error) {
	none := types.ResourceRecordSet{Name: aws.String(toOctal(owner)), Type: types.RRTypeTxt}
	page, err := p.api.ListResourceRecordSets(ctx, &sdk.ListResourceRecordSetsInput{
		HostedZoneId:    &zoneID,
		StartRecordName: none.Name,
		StartRecordType: types.RRTypeTxt,
		MaxItems:        aws.Int32(1),
	})
	if err != nil || len(page.ResourceRecordSets) == 0 {
		return none, err
	}
	set := page.ResourceRecordSets[0]
	if !sameName(set.Name, owner) || set.Type != types.RRTypeTxt {
		return none, nil
	}
	if set.SetIdentifier != nil || set.AliasTarget != nil {
		return none, fmt.Errorf("%s has a routing policy or is an alias; make it a simple record", owner)
	}
	return set, nil
}

// GetTXT returns the values at one name.
func (p *Provider) GetTXT(ctx context.Context, zone, name string) (values []libdns.TXT, err error) {
	zoneID, err := p.zone(ctx, zone)
	if err != nil {
		return nil, explain(err)
	}
	set, err := p.read(ctx, zoneID, txt.Owner(name, zone))
	for _, record := range set.ResourceRecords {
		values = append(values, libdns.TXT{
			Name: name,
			TTL:  time.Duration(aws.ToInt64(set.TTL)) * time.Second,
			Text: text(record),
		})
	}
	return values, explain(err)
}

func text(record types.ResourceRecord) string { return txt.Unquote(aws.ToString(record.Value)) }

// AppendRecords implements [libdns.RecordAppender].
func (p *Provider) AppendRecords(ctx context.Context, zone string, records []libdns.Record) ([]libdns.Record, error) {
	return p.change(ctx, zone, records, func(set *types.ResourceRecordSet, value libdns.RR) {
		set.TTL = aws.Int64(int64(value.TTL.Seconds()))
		holds := func(r types.ResourceRecord) bool { return text(r) == value.Data }
		if !slices.ContainsFunc(set.ResourceRecords, holds) {
			record := types.ResourceRecord{Value: aws.String(txt.Quote(value.Data))}
			set.ResourceRecords = append(set.ResourceRecords, record)
		}
	})
}

// DeleteRecords implements [libdns.RecordDeleter].
func (p *Provider) DeleteRecords(ctx context.Context, zone string, records []libdns.Record) ([]libdns.Record, error) {
	return p.change(ctx, zone, records, func(set *types.ResourceRecordSet, value libdns.RR) {
		set.ResourceRecords = slices.DeleteFunc(set.ResourceRecords, func(r types.ResourceRecord) bool {
			return text(r) == value.Data
		})
	})
}

// setEdit adds a value to a record set, or removes it.
type setEdit func(set *types.ResourceRecordSet, value libdns.RR)

func (p *Provider) change(
	ctx context.Context, zone string, records []libdns.Record, edit setEdit,
) ([]libdns.Record, error) {
	values, err := txt.Records(records)
	if err != nil {
		return nil, err
	}
	zoneID, err := p.zone(ctx, zone)
	if err != nil {
		return nil, explain(err)
	}

	byOwner := map[string][]libdns.RR{}
	for _, value := range values {
		owner := txt.Owner(value.Name, zone)
		byOwner[owner] = append(byOwner[owner], value)
	}
	for owner, values := range byOwner {
		for range 3 { // a swap fails if the set changed after it was read
			err = p.swap(ctx, zoneID, owner, values, edit)
			if _, raced := errors.AsType[*types.InvalidChangeBatch](err); !raced {
				break
			}
		}
		if err != nil {
			return nil, explain(err)
		}
	}
	return records, nil
}

// swap deletes the set as it was read and creates the new one, in one batch. An
// UPSERT would erase a value that someone added in between.
func (p *Provider) swap(ctx context.Context, zoneID, owner string, values []libdns.RR, edit setEdit) error {
	before, err := p.read(ctx, zoneID, owner)
	if err != nil {
		return err
	}
	after := before
	after.ResourceRecords = slices.Clone(before.ResourceRecords)
	for _, value := range values {
		edit(&after, value)
	}
	if len(after.ResourceRecords) == len(before.ResourceRecords) && aws.ToInt64(after.TTL) == aws.ToInt64(before.TTL) {
		return nil
	}

	var batch types.ChangeBatch
	if len(before.ResourceRecords) > 0 {
		remove := types.Change{Action: types.ChangeActionDelete, ResourceRecordSet: &before}
		batch.Changes = append(batch.Changes, remove)
	}
	if len(after.ResourceRecords) > 0 {
		create := types.Change{Action: types.ChangeActionCreate, ResourceRecordSet: &after}
		batch.Changes = append(batch.Changes, create)
	}
	request := &sdk.ChangeResourceRecordSetsInput{HostedZoneId: &zoneID, ChangeBatch: &batch}
	_, err = p.api.ChangeResourceRecordSets(ctx, request)
	return err
}
