package notify

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/system/pause"
)

const (
	tick = 500 * time.Millisecond
	// restRatio is how many times as long as a look took the next one waits, which many domains need.
	restRatio = 10
	maxRest   = 5 * time.Second

	lookTimeout = 15 * time.Second
	// roundTimeout leaves time to wait for another process's long transaction.
	roundTimeout = time.Minute

	heartbeatInterval = time.Minute
	maxBackoff        = 5 * time.Minute
)

// watcher is the work of a daemon.
type watcher struct {
	*Notifier
	look func(context.Context) (Look, error)
	log  *slog.Logger

	leads atomic.Bool
	// verdict is nil until the first round has one.
	verdict atomic.Pointer[verdict]

	// These belong to the rounds.
	failingSince            time.Time
	lastEvent               int64
	eventsSince, eventsGrew time.Time
}

type verdict struct {
	well bool
	// outage is why the database cannot be used, or nil.
	outage error
}

// Run watches and sends until ctx ends. An error from look means that the database cannot be used.
func (n *Notifier) Run(ctx context.Context, look func(context.Context) (Look, error), log *slog.Logger) {
	if len(n.targets) == 0 && n.config.HeartbeatURL == "" {
		return
	}
	w := &watcher{Notifier: n, look: look, log: log}
	var jobs sync.WaitGroup
	defer jobs.Wait()
	if len(n.targets) > 0 {
		jobs.Go(func() { n.db.Lead(ctx, watchLock, w.lead) })
	}
	for _, t := range n.targets {
		jobs.Go(func() { n.db.Lead(ctx, t.lockName(), func(held context.Context) { w.deliver(held, t) }) })
		jobs.Go(func() { w.tellOutages(ctx, t) })
	}
	if n.config.HeartbeatURL != "" {
		jobs.Go(func() { w.keepBeating(ctx) })
	}
	var rest, lastCost time.Duration
	for pause.For(ctx, rest) {
		cost := w.round(ctx)
		rest = min(max(tick, restRatio*min(cost, lastCost)), maxRest) // one slow look may be chance
		lastCost = cost
	}
}

func (w *watcher) lead(held context.Context) {
	w.leads.Store(true)
	<-held.Done()
	w.leads.Store(false)
}

// round returns how long its look took, if that succeeded.
func (w *watcher) round(ctx context.Context) time.Duration {
	started := time.Now()
	looking, stopLooking := context.WithTimeout(ctx, lookTimeout)
	look, err := w.look(looking)
	stopLooking()
	cost := time.Since(started)
	if err == nil && w.leads.Load() {
		err = w.record(ctx, look)
	}

	if err == nil {
		w.failingSince = time.Time{}
		w.verdict.Store(&verdict{well: look.Well})
		return cost
	}
	if w.failingSince.IsZero() {
		w.failingSince = w.now()
	}
	if ctx.Err() == nil && w.now().Sub(w.failingSince) >= settle {
		w.verdict.Store(&verdict{outage: err})
	}
	return 0
}

func (w *watcher) record(ctx context.Context, look Look) error {
	ctx, cancel := context.WithTimeout(ctx, roundTimeout)
	defer cancel()
	if err := w.Enrol(ctx); err != nil {
		return err
	}
	if err := w.gatherEvents(ctx); err != nil {
		return err
	}
	return w.judge(ctx, look, settle)
}

// gatherEvents waits for a lull in the keys' history, so that domains that rotate together share a message.
func (w *watcher) gatherEvents(ctx context.Context) error {
	cursor, last, err := untoldEvents(ctx, w.db)
	now := w.now()
	if err != nil || cursor == last {
		w.eventsSince = time.Time{}
		return err
	}
	if w.eventsSince.IsZero() {
		w.eventsSince = now
	}
	if last != w.lastEvent {
		w.lastEvent = last
		w.eventsGrew = now
	}
	if now.Sub(w.eventsGrew) < settle/2 && now.Sub(w.eventsSince) < maxHold {
		return nil
	}
	if err := w.collectEvents(ctx); err != nil {
		return err
	}
	w.eventsSince = time.Time{}
	return nil
}

func (w *watcher) deliver(ctx context.Context, t *target) {
	w.repeat(ctx, "a notification was not delivered, and will be tried again", func() error {
		return t.blame(w.drain(ctx, t))
	})
}

// tellOutages takes no lock, since those are the database's.
func (w *watcher) tellOutages(ctx context.Context, t *target) {
	o := w.outageOf(t)
	w.repeat(ctx, "the state of the database was not told, and will be tried again", func() error {
		if v := w.verdict.Load(); v != nil {
			return t.blame(o.tell(ctx, v.outage))
		}
		return nil
	})
}

// keepBeating beats once all has been well for a moment, since a mirror has yet to fail when the daemon
// starts, and then at intervals. Each beat needs a round of its own.
func (w *watcher) keepBeating(ctx context.Context) {
	var due time.Time
	var used *verdict
	w.repeat(ctx, "the heartbeat failed", func() error {
		v := w.verdict.Load()
		if v == nil || !v.well {
			due = time.Time{}
			return nil
		}
		if due.IsZero() {
			due = w.now().Add(settle)
		}
		fresh := used != v
		used = v
		if !fresh || w.now().Before(due) {
			return nil
		}
		if err := w.beat(ctx); err != nil {
			return err
		}
		due = w.now().Add(heartbeatInterval)
		return nil
	})
}

// repeat runs a job until ctx ends, backs off while it fails, and logs a run of failures once.
func (w *watcher) repeat(ctx context.Context, complaint string, job func() error) {
	failures := 0
	for wait := time.Duration(0); pause.For(ctx, wait); {
		err := job()
		if err == nil || errors.Is(err, errNotEnrolled) { // the next round enrols
			failures = 0
			wait = tick
			continue
		}
		failures++
		if failures == 1 && ctx.Err() == nil {
			w.log.Warn(complaint, "error", err)
		}
		wait = pause.Backoff(failures, time.Second, maxBackoff)
		if answer, answered := errors.AsType[*answerError](err); answered {
			wait = max(wait, answer.wait)
		}
	}
}
