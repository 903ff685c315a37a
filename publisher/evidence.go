package publisher

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/dnsquery"
	"github.com/mir-keyd/mir-keyd/internal/protocol/sight"
	"github.com/mir-keyd/mir-keyd/keystore"
)

// Evidence reads what a domain's DNS host and web root still hold, for a restore.
// It needs no keystore. Each of unread says why one of them is of no use.
func (p *Publisher) Evidence(ctx context.Context, name string) (evidence []keystore.Evidence, unread []error) {
	d := p.domains[name]
	add := func(e keystore.Evidence, err error) {
		if err == nil && len(e.Keys) == 0 {
			err = errors.New("it holds no key")
		}
		if err != nil {
			unread = append(unread, fmt.Errorf("%s: %w", e.Source, err))
		} else {
			evidence = append(evidence, e)
		}
	}
	if d.webroot != nil {
		keys, err := untilDone(ctx, d.keysInWebroot)
		add(keystore.Evidence{Source: d.webroot.String(), Kind: keystore.FromDocument, Keys: keys}, err)
	}
	if d.provider != "" && d.provider != config.Builtin {
		keys, err := untilDone(ctx, func() ([]claim.Key, error) { return d.keysInDNS(ctx) })
		add(keystore.Evidence{Source: "DNS at " + d.txtName(), Kind: keystore.FromDNS, Keys: keys}, err)
	}
	return evidence, unread
}

// untilDone gives up on a read when ctx ends, even one that hangs on a dead mount.
func untilDone(ctx context.Context, read func() ([]claim.Key, error)) ([]claim.Key, error) {
	var keys []claim.Key
	done := make(chan error, 1)
	go func() {
		var err error
		keys, err = read()
		done <- err
	}()
	select {
	case err := <-done:
		return keys, err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (d *domain) keysInWebroot() ([]claim.Key, error) {
	keys, _, err := d.webroot.read()
	if slices.ContainsFunc(keys, func(k claim.Key) bool { return k.Created.IsZero() }) {
		err = errors.New("it is damaged")
	}
	return keys, err
}

func (d *domain) keysInDNS(ctx context.Context) ([]claim.Key, error) {
	chain, err := d.outside.locate(ctx, d.txtName())
	if err != nil {
		return nil, err
	}
	if d.host == nil || chain[len(chain)-1].Wildcard { // behind a wildcard, any keys are at its target
		return d.keysServed(ctx, chain)
	}
	host, err := d.host(ctx)
	if err != nil { // its credentials may have gone with the disk
		if keys, unseen := d.keysServed(ctx, chain); unseen == nil {
			return keys, nil
		}
		return nil, err
	}
	zone, name := records(chain)
	values, err := host.GetTXT(ctx, zone, name)
	var texts []string
	for _, value := range values {
		texts = append(texts, value.Text)
	}
	keys, _ := splitValues(texts)
	return keys, err
}

// keysServed returns the keys on which the name servers agree.
func (d *domain) keysServed(ctx context.Context, chain []dnsquery.Place) ([]claim.Key, error) {
	views := d.outside.dns(ctx, chain, sight.Full).withoutResolver()
	if len(views) == 0 {
		return nil, errors.New("none of its name servers can be asked from here")
	}
	for _, v := range views {
		hasOtherKey := slices.ContainsFunc(v.keys, func(k claim.Key) bool { return !views[0].serves(k.Public) })
		if v.err != nil || hasOtherKey || len(v.keys) != len(views[0].keys) {
			return nil, cmp.Or(v.err, errors.New("its name servers disagree"))
		}
	}
	return views[0].keys, nil
}
