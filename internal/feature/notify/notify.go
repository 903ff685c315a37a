// Package notify tells the operator of rotations, revocations and problems, by webhook or by command.
//
// Messages are made from stored state, in the transaction that marks that state as told. They go into one
// outbox, in which each target has a cursor. So any process can take over from any other, at any moment.
// Only the news that the database itself is failing goes around it.
package notify

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
)

// Notifier serves the targets and the heartbeat of one configuration.
type Notifier struct {
	config  *config.Config
	db      *database.DB
	now     func() time.Time
	targets []*target
}

// New makes no request. Without a database, only [Notifier.Test] and [Notifier.TellOutage] work.
func New(c *config.Config, db *database.DB, now func() time.Time) *Notifier {
	n := &Notifier{config: c, db: db, now: now}
	for i, settings := range c.Notify {
		n.targets = append(n.targets, &target{Notify: settings, number: i + 1, config: c})
	}
	return n
}

// Check reads what the settings point to, and sends nothing.
func Check(c *config.Config) error {
	return New(c, nil, time.Now).eachTarget((*target).check)
}

// eachTarget serves all targets at once, so that a dead one holds up no other.
func (n *Notifier) eachTarget(serve func(*target) error) error {
	failures := make([]error, len(n.targets))
	var serving sync.WaitGroup
	for i, t := range n.targets {
		serving.Go(func() { failures[i] = serve(t) })
	}
	serving.Wait()
	return errors.Join(failures...)
}

// Enrol marks the present as where new targets start. It must run before keys are changed.
func (n *Notifier) Enrol(ctx context.Context) error {
	for _, t := range n.targets {
		known, err := database.Value[bool](ctx, n.db, "SELECT 1 FROM notify_targets WHERE id = ?", t.ID)
		if err == nil && !known {
			err = n.db.Write(ctx, func(tx *database.Tx) error { return enrol(ctx, tx, t.ID) })
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func enrol(ctx context.Context, tx *database.Tx, target string) error {
	const cursor = `INSERT INTO notify_cursor (id, event)
		VALUES (1, (SELECT COALESCE(MAX(id), 0) FROM key_events)) ON CONFLICT (id) DO NOTHING`
	if err := tx.Exec(ctx, cursor); err != nil {
		return err
	}
	return tx.Exec(ctx, `INSERT INTO notify_targets (id, sent, tries, failing_since, failure)
		VALUES (?, (SELECT COALESCE(MAX(seq), 0) FROM notify_messages), 0, 0, '') ON CONFLICT (id) DO NOTHING`, target)
}

// Trial is how one target took a test.
type Trial struct {
	Target string `json:"target"`
	OK     bool   `json:"ok"`
	Error  string `json:"error"`
	// Output is the start of what a command that failed wrote to standard error.
	Output string `json:"output"`
}

// Test sends a message to every target at once, past the outbox.
func (n *Notifier) Test(ctx context.Context) []Trial {
	m := n.compose(typeTest, "a test; rotations, revocations and problems will be told here", nil)
	trials := make([]Trial, len(n.targets))
	var sending sync.WaitGroup
	for i, t := range n.targets {
		sending.Go(func() { trials[i] = t.try(ctx, m) })
	}
	sending.Wait()
	return trials
}

func (t *target) try(ctx context.Context, m message) Trial {
	err := t.send(ctx, m)
	trial := Trial{Target: t.name(), OK: err == nil}
	if err != nil {
		trial.Error = err.Error()
	}
	if failed, is := errors.AsType[*commandError](err); is {
		trial.Output = failed.output
	}
	return trial
}

// Forgive has the targets that passed a test no longer count as failing.
func (n *Notifier) Forgive(ctx context.Context, trials []Trial) error {
	const update = "UPDATE notify_targets SET tries = 0, failing_since = 0, failure = '' WHERE id = ?"
	return n.eachTarget(func(t *target) (err error) {
		if trials[t.number-1].OK {
			_, err = n.db.Exec(ctx, update, t.ID)
		}
		return err
	})
}
