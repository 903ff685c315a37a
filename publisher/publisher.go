// Package publisher makes HTTPS and DNS match the keystore, looks at both from
// outside, and lets a key sign only after it has been seen there.
//
// One idempotent step, [Publisher.Reconcile], serves the daemon, every command
// and recovery from a crash.
package publisher

import (
	"context"
	"time"

	"github.com/robfig/cron/v3"

	"github.com/mir-keyd/mir-keyd/dnsprovider"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// Keys is the keystore, as the publisher uses it.
type Keys interface {
	Load(ctx context.Context, domain string) (*keystore.Ring, error)
	Update(ctx context.Context, domain string, change func(*keystore.Ring) error) (*keystore.Ring, error)
	Lock(ctx context.Context, domain string) (held context.Context, release func(), err error)
}

// Ledger is the stored claims, as the publisher uses them.
type Ledger interface {
	SignedAfter(
		ctx context.Context, domain, fingerprint string, after time.Time,
	) (count int64, latest time.Time, err error)
}

// Publisher reconciles the configured domains.
type Publisher struct {
	keys    Keys
	ledger  Ledger
	now     func() keystore.Moment
	domains map[string]*domain
	// BeforeLook, if set, lets this process's own listeners catch up with the keystore.
	BeforeLook func(context.Context)
}

// domain is one domain's settings, and its ways of writing and looking.
type domain struct {
	name   string
	policy keystore.Policy
	ticks  cron.Schedule
	// wellKnown and provider are the settings; provider is "" without DNS.
	wellKnown, provider string
	skipSighting        bool

	outside outside
	webroot documentFile // nil unless wellKnown is "file"
	// host is nil unless a DNS host is written to. Its credentials are read on first use.
	host func(context.Context) (dnsprovider.Provider, error)
}

// New returns a publisher for the domains. It makes no request.
func New(
	domains []*config.Domain, discovery *verifier.Discovery, keys Keys, ledger Ledger, now func() keystore.Moment,
) *Publisher {
	p := &Publisher{keys: keys, ledger: ledger, now: now, domains: map[string]*domain{}}
	for _, settings := range domains {
		d := &domain{
			name:         settings.Name,
			policy:       keystore.PolicyOf(settings),
			ticks:        settings.Ticks,
			wellKnown:    settings.WellKnown,
			provider:     settings.Provider(),
			skipSighting: settings.SkipSighting,
			outside:      network{config.Observer(settings.Name, settings, discovery)},
			host:         lazyHost(settings),
		}
		if settings.WellKnown == config.WellKnownFile {
			d.webroot = webroot(settings.Webroot)
		}
		p.domains[d.name] = d
	}
	return p
}

// due returns when the active key has outlived key_lifetime.
func (d *domain) due(active *keystore.Key) time.Time { return active.Activated.Add(d.policy.Lifetime) }

// scheduled returns the first tick at which the active key is due. It depends
// only on stored state, so a tick that was missed while down is made up.
func (d *domain) scheduled(active *keystore.Key) time.Time {
	if d.ticks == nil {
		return d.due(active)
	}
	return d.ticks.Next(d.due(active).Add(-time.Nanosecond))
}
