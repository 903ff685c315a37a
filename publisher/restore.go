package publisher

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/mir-keyd/mir-keyd/keystore"
)

// RestoreFile is for a process that signs with no daemon watching. If the domain's web root has
// lost the active key, as to a deploy of the site, it takes a step and returns the repairs.
// It fails if a claim signed now would not verify. While the file is in order it asks no network.
func (p *Publisher) RestoreFile(ctx context.Context, name string) (repairs []string, err error) {
	d := p.domains[name]
	if d.webroot == nil {
		return nil, nil
	}
	ring, err := p.keys.Load(ctx, name)
	if err != nil {
		return nil, err
	}
	isInOrder := func() bool {
		held, _, err := d.webroot.read()
		return err == nil && !fileLacksActive(ring, held)
	}
	if ring.Active() == nil || isInOrder() {
		return nil, nil
	}

	status, err := p.Reconcile(ctx, name, Goal{})
	if err != nil {
		return nil, err
	}
	if isInOrder() || isFindable(status) {
		return status.Repairs, nil
	}
	return nil, fmt.Errorf("%s: nothing was signed, as verifiers cannot find the active key: %s",
		name, strings.Join(status.Problems, "; "))
}

// isFindable reports whether verifiers find the active key in spite of the file: the
// site is served from elsewhere, or it has no document and DNS has the key.
func isFindable(status Status) bool {
	active := status.Active().Fingerprint
	lacks := func(c keystore.Channel) bool { return active == "" || slices.Contains(c.Missing, active[:8]) }
	var siteServes, dnsServes bool
	for _, channel := range status.Channels {
		switch isSite := channel.Kind == "https"; {
		case channel.Problem != "":
		case lacks(channel) && (isSite || !siteServes):
			return false
		case isSite:
			siteServes = true
		default:
			dnsServes = true
		}
	}
	return siteServes || dnsServes
}
