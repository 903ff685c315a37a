package publisher

import (
	"context"
	"log/slog"
	"regexp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/system/pause"
	"github.com/mir-keyd/mir-keyd/keystore"
)

const (
	tick     = 100 * time.Millisecond
	maxSteps = 8

	// A healthy domain is checked for drift once a TTL, within these bounds.
	minInterval = 2 * time.Second
	maxInterval = 10 * time.Minute
)

// job is the daemon's memory of one domain. Losing it costs only an early step.
type job struct {
	domain   *domain
	running  atomic.Bool
	due      time.Time
	ring     *keystore.Ring
	setbacks int
	reported []string
	troubled bool
}

// Run reconciles every domain until ctx ends: when something is due, when another
// process changes its keys, and now and then to repair drift.
func (p *Publisher) Run(ctx context.Context, live *Live, log *slog.Logger) {
	var jobs []*job
	for _, d := range p.domains {
		jobs = append(jobs, &job{domain: d})
	}
	var steps sync.WaitGroup
	defer steps.Wait()
	slots := make(chan struct{}, maxSteps)
	for ok := true; ok; ok = pause.For(ctx, tick) {
		for _, j := range jobs {
			if j.running.Load() || j.ring == live.Ring(j.domain.name) && time.Now().Before(j.due) {
				continue
			}
			select {
			case slots <- struct{}{}:
			case <-ctx.Done():
				return
			}
			j.running.Store(true)
			j.ring = live.Ring(j.domain.name)
			steps.Go(func() {
				j.due = time.Now().Add(p.step(ctx, j, log.With("domain", j.domain.name)))
				j.running.Store(false)
				<-slots
			})
		}
	}
}

// step reconciles once, and returns how long the domain can be left alone.
func (p *Publisher) step(ctx context.Context, j *job, log *slog.Logger) time.Duration {
	status, err := p.Reconcile(ctx, j.domain.name, Goal{OnSchedule: true})
	if ctx.Err() != nil {
		return 0
	}
	if err != nil {
		status.Problems = []string{err.Error()}
	}
	j.report(ctx, status, log)

	wait := min(max(j.domain.policy.TTL, minInterval), maxInterval)
	j.setbacks++
	switch {
	case !status.CanSign:
		wait = min(wait, pause.Backoff(j.setbacks, 250*time.Millisecond, 15*time.Second))
	case len(status.Problems) > 0:
		wait = pause.Backoff(j.setbacks, time.Second, max(wait, 8*time.Second))
	case status.Behind:
		wait = min(wait, pause.Backoff(j.setbacks, 250*time.Millisecond, time.Minute))
	default:
		j.setbacks = 0
	}
	if status.NextStep > 0 {
		wait = min(wait, status.NextStep)
	}
	return wait
}

// passingDetails matches what changes while a fault lasts: a time, how long it has lasted, a
// connection's source port, a request's ID, and the random names that probe for wildcards.
var passingDetails = regexp.MustCompile(`\d{4}-\d\d-\d\d[T ][\d:.]+|\b(\d+[dhms])+\b|:\d+->|` +
	`(?i:request ?id|ray ?id):? *[\w-]+|\bmir-[a-z2-7]{12}\b`)

// report logs each finding once, for as long as it lasts.
func (j *job) report(ctx context.Context, status Status, log *slog.Logger) {
	var current []string
	say := func(level slog.Level, message string, details []string) {
		for _, detail := range details {
			gist := passingDetails.ReplaceAllString(detail, "")
			current = append(current, gist)
			if !slices.Contains(j.reported, gist) {
				log.Log(ctx, level, message, "detail", detail)
			}
		}
	}
	for _, change := range status.Changes {
		log.Info("published", "change", change)
	}
	for _, repair := range status.Repairs {
		log.Warn("repaired", "detail", repair)
	}
	say(slog.LevelError, "publication failed", status.Problems)
	say(slog.LevelWarn, "DNS needs a change by hand", status.Manual)
	say(slog.LevelWarn, "needs attention", status.Warnings)
	if !status.CanSign {
		say(slog.LevelWarn, "cannot sign yet", status.Waiting)
	}
	troubled := len(current) > 0
	if j.troubled && !troubled {
		log.Info("publication is in order again")
	}
	say(slog.LevelInfo, "note", status.Notes)
	j.reported = current
	j.troubled = troubled
}
