package daemon

import (
	"context"
	"net/http"
	"sync"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/pause"
	"github.com/mir-keyd/mir-keyd/publisher"
	"github.com/mir-keyd/mir-keyd/registry"
)

// generation is everything that is built from one reading of the settings.
type generation struct {
	*node.Node
	live          *publisher.Live
	registry      *registry.Service
	local, public http.Handler

	cancel context.CancelFunc
	jobs   sync.WaitGroup
}

func (d *Daemon) newGeneration(ctx context.Context, n *node.Node) (*generation, error) {
	g := &generation{Node: n, live: publisher.NewLive(n.Config, n.Keys, time.Now), cancel: func() {}}
	if err := g.live.Refresh(ctx); err != nil {
		return nil, err
	}
	n.Publisher.BeforeLook = func(ctx context.Context) { _ = g.live.Refresh(ctx) } // the look then shows the lag
	g.registry = &registry.Service{Ledger: n.Ledger}
	g.local, g.public = d.routers(g)
	return g, nil
}

// refreshInterval is how soon this daemon publishes what another process changed.
const refreshInterval = 200 * time.Millisecond

func (g *generation) start(ctx context.Context) {
	ctx, g.cancel = context.WithCancel(ctx)
	g.jobs.Go(func() { g.Publisher.Run(ctx, g.live, g.Log) })
	g.every(ctx, refreshInterval, "reading keys", g.live.Refresh)
	g.every(ctx, time.Minute, "dropping old idempotency keys", g.Ledger.ForgetOldRequests)
}

// every repeats a job, and logs a run of failures once.
func (g *generation) every(ctx context.Context, interval time.Duration, what string, job func(context.Context) error) {
	g.jobs.Go(func() {
		for failing, alive := false, true; alive; alive = pause.For(ctx, interval) {
			bounded, cancel := context.WithTimeout(ctx, time.Minute)
			err := job(bounded)
			cancel()
			if err != nil && !failing && ctx.Err() == nil {
				g.Log.Error(what+" failed", "error", err)
			}
			failing = err != nil
		}
	})
}

func (g *generation) stop() {
	g.cancel()
	g.jobs.Wait()
}
