package publisher

import (
	"context"
	"slices"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/protocol/sight"
	"github.com/mir-keyd/mir-keyd/internal/system/pause"
	"github.com/mir-keyd/mir-keyd/keystore"
	"github.com/mir-keyd/mir-keyd/verifier"
)

// Goal says whether a step may rotate. The zero value never does.
type Goal struct {
	// IfDue rotates a key that has outlived key_lifetime.
	IfDue bool
	// OnSchedule rotates a due key once a tick of the schedule has passed.
	OnSchedule bool
	// Replace rotates while the key with this fingerprint is active, so that two
	// callers who ask at once get one rotation.
	Replace string
}

// reason returns why the goal wants the active key replaced, or "".
func (g Goal) reason(d *domain, active *keystore.Key, now time.Time) string {
	if active == nil {
		return ""
	}
	switch {
	case g.Replace == active.Fingerprint:
		return "rotation was asked for"
	case g.IfDue && !now.Before(d.due(active)):
		return "rotation was due"
	case g.OnSchedule && d.ticks != nil && !now.Before(d.scheduled(active)):
		return "rotation was due"
	}
	return ""
}

const stepTimeout = 3 * time.Minute

// briefWait is the longest that a step waits for caches, and only to finish moving keys.
const briefWait = 5 * time.Second

// Reconcile takes one step for a domain: read state, plan, write, look, record,
// and switch keys if the goal asks and the standby is ready. It never waits for
// a new key to spread. Faults outside show in the status; an error is the database's.
func (p *Publisher) Reconcile(ctx context.Context, name string, goal Goal) (Status, error) {
	d := p.domains[name]
	var done outcome
	ring, err := p.stepLocked(ctx, d, goal, &done)
	if err != nil {
		return Status{}, err
	}
	// This is not left to the next step, which cron may take only in an hour.
	wait := ring.Findings.StraysUntil.Sub(p.now().Wall)
	if wait > 0 && wait <= briefWait && pause.For(ctx, wait) {
		if ring, err = p.stepLocked(ctx, d, Goal{}, &done); err != nil {
			return Status{}, err
		}
	}
	status := d.status(ring, p.now())
	status.Changes = done.changes
	status.Repairs = done.repairs
	return status, nil
}

// outcome is what a step has done so far.
type outcome struct{ changes, repairs []string }

func (p *Publisher) stepLocked(ctx context.Context, d *domain, goal Goal, done *outcome) (*keystore.Ring, error) {
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	ctx, release, err := p.keys.Lock(ctx, d.name)
	if err != nil {
		return nil, err
	}
	defer release()

	ring, err := p.advance(ctx, d)
	// A switch makes a new standby, to publish at once.
	for switched := true; switched && err == nil; goal = (Goal{}) {
		ring, switched, err = p.pass(ctx, d, ring, goal, done)
	}
	return ring, err
}

func (p *Publisher) advance(ctx context.Context, d *domain) (*keystore.Ring, error) {
	ring, err := p.keys.Load(ctx, d.name)
	if err != nil {
		return nil, err
	}
	now := p.now().Wall
	latestClaims := map[string]time.Time{}
	for i := range ring.Keys {
		key := &ring.Keys[i]
		overlapEnd := key.OverlapEnd(d.policy)
		if key.State != keystore.Retiring || now.Before(overlapEnd) {
			continue
		}
		_, latest, err := p.ledger.SignedAfter(ctx, d.name, key.Fingerprint, overlapEnd)
		if err != nil {
			return nil, err
		}
		latestClaims[key.Fingerprint] = latest
	}
	advanced := ring.Clone()
	advanced.Advance(now, d.policy, latestClaims)
	if slices.Equal(advanced.Keys, ring.Keys) {
		return ring, nil
	}
	return p.keys.Update(ctx, d.name, func(r *keystore.Ring) error {
		r.Advance(now, d.policy, latestClaims)
		return nil
	})
}

func (p *Publisher) pass(
	ctx context.Context, d *domain, ring *keystore.Ring, goal Goal, done *outcome,
) (_ *keystore.Ring, switched bool, err error) {
	if p.BeforeLook != nil {
		p.BeforeLook(ctx)
	}
	plan := d.plan(ctx, ring, p.now().Wall)
	if !plan.empty() {
		if err := p.write(ctx, d, ring, plan, done); err != nil {
			return nil, false, err
		}
	}
	seen := d.observe(ctx, plan, sight.Full)
	if ctx.Err() != nil { // a look that was cut off says nothing about the outside
		return nil, false, ctx.Err()
	}
	findings := d.findings(ring, p.now().Wall, seen, plan)
	ring, err = p.keys.Update(ctx, d.name, func(r *keystore.Ring) error {
		now := p.now()
		r.Findings = findings
		r.Record(now, d.policy, d.look(seen.views, plan, nil))
		reason := goal.reason(d, r.Active(), now.Wall)
		switched = r.ActivateFirst(now.Wall) || reason != "" && d.hasRoom(r, now.Wall) && r.Rotate(now, reason)
		return nil
	})
	return ring, switched, err
}

func (p *Publisher) write(ctx context.Context, d *domain, ring *keystore.Ring, plan *plan, done *outcome) error {
	// The write will hide what caches were given until now: a gap where the
	// standby was missing, a longer TTL, a "no such name". So record that first.
	before := d.look(d.observe(ctx, plan, sight.Shallow).views, plan, plan.absent)
	_, err := p.keys.Update(ctx, d.name, func(r *keystore.Ring) error {
		r.Record(p.now(), d.policy, onlyAgainst(before, p.now()))
		return nil
	})
	if err != nil {
		return err
	}
	failures := len(plan.failures)
	d.apply(ctx, plan)
	if len(plan.failures) == failures {
		done.changes = append(done.changes, d.describe(plan)...)
		done.repairs = append(done.repairs, d.repairs(ring, plan)...)
	}
	return nil
}

// Inspect looks at a domain as [Publisher.Reconcile] would, and changes nothing.
// With dryRun it also reads the DNS host and the file, and lists the writes that are due.
func (p *Publisher) Inspect(ctx context.Context, name string, dryRun bool) (Status, error) {
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	d := p.domains[name]
	now := p.now()
	ring, err := p.keys.Load(ctx, name)
	if err != nil {
		return Status{}, err
	}
	var plan *plan
	if dryRun {
		ring.Advance(now.Wall, d.policy, nil)
		plan = d.plan(ctx, ring, now.Wall)
	} else {
		plan = d.survey(ctx, ring, now.Wall)
		plan.failures = ring.Findings.Failures
	}
	seen := d.observe(ctx, plan, sight.Full)
	for i := range seen.views {
		if v := &seen.views[i]; plan.writeFile && v.channel == verifier.HTTPS && v.answered() {
			v.err = nil // a file that is yet to be written is no fault of the site
		}
	}
	ring.Findings = d.findings(ring, now.Wall, seen, plan)
	ring.Record(now, d.policy, d.look(seen.views, plan, plan.absent))
	status := d.status(ring, now)
	status.Changes = d.describe(plan)
	return status, nil
}
