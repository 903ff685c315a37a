package daemon

import (
	"context"
	"net/http"
	"sync"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/feature/certs"
	"github.com/mir-keyd/mir-keyd/internal/feature/mirror"
	"github.com/mir-keyd/mir-keyd/internal/feature/replica"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/system/pause"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/publisher"
	"github.com/mir-keyd/mir-keyd/registry"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// generation is everything that is built from one reading of the settings.
type generation struct {
	*node.Node
	live          *publisher.Live
	registry      *registry.Service
	local, public http.Handler

	// isFirst is set for the settings that the daemon started with.
	isFirst bool
	// own caches ownKeys, by domain.
	own sync.Map
	// validities are those of the daemon's certificates.
	validities func() map[string]certs.Validity

	cancel, stopPublishing context.CancelFunc
	jobs                   sync.WaitGroup
}

func (d *Daemon) newGeneration(ctx context.Context, n *node.Node) (*generation, error) {
	g := &generation{Node: n, live: publisher.NewLive(n.Config, n.Keys, time.Now)}
	g.isFirst = d.current.Load() == nil
	g.validities = d.validities
	g.cancel = func() {}
	g.stopPublishing = func() {}
	if err := g.live.Refresh(ctx); err != nil {
		return nil, err
	}
	n.Publisher.BeforeLook = func(ctx context.Context) { _ = g.live.Refresh(ctx) } // the look then shows the lag
	log, err := registry.OpenLog(ctx, n.Vault, n.Config.Hostname())
	if err != nil {
		return nil, err
	}
	g.registry = registry.NewService(n.Ledger, registry.Options{
		Log:    log,
		Types:  n.Signer.Types,
		Source: n.Discovery,
		Own:    g.ownKeys,
		Accept: n.Config.Registry.Accept,
		Quota:  n.Config.Registry.Quota,
	})
	g.local, g.public = d.routers(g)
	return g, nil
}

// refreshInterval is how soon this daemon publishes what another process changed.
const refreshInterval = 200 * time.Millisecond

func (g *generation) start(ctx context.Context) {
	ctx, g.cancel = context.WithCancel(ctx)
	publishing, stop := context.WithCancel(ctx)
	g.stopPublishing = stop
	g.startNotifying(ctx)
	g.jobs.Go(func() { g.Publisher.Run(publishing, g.live, g.Log) })
	g.every(ctx, refreshInterval, "reading keys", g.live.Refresh)
	g.every(ctx, time.Minute, "dropping old idempotency keys", g.Ledger.ForgetOldRequests)
	g.every(ctx, refreshInterval, "noting our own keys", g.noteOwnKeys)
	g.every(ctx, time.Second, "noting the use of tokens", g.Tokens.SaveUses)
	g.jobs.Go(func() { g.watchDisk(ctx) })
	g.jobs.Go(func() { g.followReplicas(ctx) })
	g.jobs.Go(func() { g.DB.Lead(ctx, "recheck", g.recheck) })
	for _, forwarder := range g.Forwarders {
		g.jobs.Go(func() { forwarder.Run(ctx, g.Log) })
	}
	g.jobs.Go(func() { g.SendErasures(ctx) })
	for _, settings := range g.Config.Mirrors {
		follower := &mirror.Mirror{Settings: settings, DB: g.DB, Registry: g.registry, Log: g.Log}
		g.jobs.Go(func() { follower.Run(ctx) })
	}
}

func (g *generation) recheck(ctx context.Context) {
	g.repeat(ctx, time.Second, "rechecking other domains' keys", func(ctx context.Context) error {
		return g.registry.Recheck(ctx, g.Config.Registry.Recheck.Get())
	})
}

func (g *generation) noteOwnKeys(ctx context.Context) error {
	for _, d := range g.Config.Domains {
		if err := g.registry.NoteOwn(ctx, d.Name); err != nil {
			return err
		}
	}
	return nil
}

// ownKeys holds for as long as ring is the domain's current one.
type ownKeys struct {
	registry.OwnKeys
	ring *keystore.Ring
}

// ownKeys shows the registry a domain's keys as verifiers find them.
func (g *generation) ownKeys(domain string) *registry.OwnKeys {
	ring := g.live.Ring(domain)
	if ring == nil {
		return nil
	}
	if cached, _ := g.own.Load(domain); cached != nil && cached.(*ownKeys).ring == ring {
		return &cached.(*ownKeys).OwnKeys
	}

	own := &ownKeys{
		OwnKeys: registry.OwnKeys{
			Published: map[string]claim.Key{},
			Withdrawn: map[string]claim.Key{},
			Channel:   verifier.HTTPS,
		},
		ring: ring,
	}
	if g.Config.Domain(domain).WellKnown == config.Off {
		own.Channel = verifier.DNS
	}
	for _, key := range ring.Keys {
		// DNS has no dates, so there a revoked key can only be taken away.
		revokedInDNS := key.State == keystore.Revoked && own.Channel == verifier.DNS
		if key.Purged || revokedInDNS {
			own.Withdrawn[key.Fingerprint] = key.Key
		} else {
			own.Published[key.Fingerprint] = key.Key
		}
	}
	g.own.Store(domain, own)
	return &own.OwnKeys
}

func (g *generation) every(ctx context.Context, interval time.Duration, what string, job func(context.Context) error) {
	g.jobs.Go(func() { g.repeat(ctx, interval, what, job) })
}

// repeat runs a job until ctx ends, and logs a run of failures once.
func (g *generation) repeat(ctx context.Context, interval time.Duration, what string, job func(context.Context) error) {
	failing := false
	for {
		bounded, cancel := context.WithTimeout(ctx, time.Minute)
		err := job(bounded)
		cancel()
		if err != nil && !failing && ctx.Err() == nil {
			g.Log.Error(what+" failed", "error", err)
		}
		failing = err != nil
		if !pause.For(ctx, interval) {
			return
		}
	}
}

func (g *generation) followReplicas(ctx context.Context) {
	if err := replica.ForgetRemoved(ctx, g.DB, g.Config.Replicas); err != nil && ctx.Err() == nil {
		g.Log.Error("forgetting removed replicas failed", "error", err)
	}
	g.Replicas.Follow(ctx, g.isFirst)
}

// flushReplicas gives the replicas the last second before the daemon ends.
func (g *generation) flushReplicas() {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	if err := g.Replicas.Sync(ctx); err != nil {
		g.Log.Error("a replica is left behind", "error", err)
	}
}

func (g *generation) stop() {
	g.cancel()
	g.jobs.Wait()
}
