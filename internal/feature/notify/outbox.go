package notify

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
)

const (
	// The outbox keeps the last maxMessages, and sends none that is older than maxAge.
	maxMessages = 1000
	maxAge      = 7 * 24 * time.Hour

	// Once burst messages of a type were made within burstWindow, the next waits for burstRest.
	burst       = 6
	burstWindow = 10 * time.Minute
	burstRest   = time.Minute

	// A target shows in the status after this many failures in a row, or this long after the first.
	patientTries = 3
	patientFor   = time.Minute
	// maxRefusals is how often a message is offered to a receiver that objects to its content.
	maxRefusals = 10
)

func (n *Notifier) oldest() int64 { return database.Micros(n.now().Add(-maxAge)) }

func (n *Notifier) enqueue(ctx context.Context, tx *database.Tx, messages []message) error {
	if len(messages) == 0 {
		return nil
	}
	seq, err := database.Value[int64](ctx, tx, "SELECT COALESCE(MAX(seq), 0) FROM notify_messages")
	if err != nil {
		return err
	}
	var values []any
	for _, m := range messages {
		seq++
		values = append(values, seq, m.id, m.body.Type, database.Micros(m.body.Timestamp), string(encode(m.body)))
	}
	if err := tx.Insert(ctx, "notify_messages (seq, id, type, created, body)", 5, values); err != nil {
		return err
	}
	return tx.Exec(ctx, "DELETE FROM notify_messages WHERE seq <= ? OR created < ?", seq-maxMessages, n.oldest())
}

// restingTypes keeps an outage that reaches domain after domain from making a message every few seconds.
func (n *Notifier) restingTypes(ctx context.Context, q database.Querier) (map[string]bool, error) {
	resting := map[string]bool{}
	err := database.Each(ctx, q, func(rows *sql.Rows) error {
		var kind string
		var count int64
		var last time.Time
		err := rows.Scan(&kind, &count, database.Time(&last))
		resting[kind] = count >= burst && n.now().Sub(last).Abs() < burstRest
		return err
	}, "SELECT type, COUNT(*), MAX(created) FROM notify_messages WHERE created > ? GROUP BY type",
		database.Micros(n.now().Add(-burstWindow)))
	return resting, err
}

// progress is how far a target has come.
type progress struct {
	sent, tries  int64
	failingSince time.Time
	failure      string
}

func (n *Notifier) progressOf(ctx context.Context, t *target) (p progress, err error) {
	const query = "SELECT sent, tries, failing_since, failure FROM notify_targets WHERE id = ?"
	found, err := database.Row(ctx, n.db, query, t.ID)(&p.sent, &p.tries, database.Time(&p.failingSince), &p.failure)
	if err == nil && !found {
		err = errNotEnrolled
	}
	p.sent = max(p.sent, t.taken.Load())
	return p, err
}

var errNotEnrolled = errors.New("the target could not be recorded in the database")

// next returns the message that a target is to get next, or nil.
func (n *Notifier) next(ctx context.Context, t *target) (*message, progress, error) {
	p, err := n.progressOf(ctx, t)
	if err != nil {
		return nil, p, err
	}
	var m message
	var stored []byte
	const query = "SELECT seq, id, body FROM notify_messages WHERE seq > ? AND created >= ? ORDER BY seq LIMIT 1"
	found, err := database.Row(ctx, n.db, query, p.sent, n.oldest())(&m.seq, &m.id, &stored)
	if err != nil || !found {
		return nil, p, err
	}
	return &m, p, json.Unmarshal(stored, &m.body)
}

// drain sends a target its messages in order, until one fails. The caller holds the target's lock.
func (n *Notifier) drain(ctx context.Context, t *target) error {
	for {
		m, p, err := n.next(ctx, t)
		if err != nil || m == nil {
			return err
		}
		failure := t.send(ctx, *m)
		if failure != nil && errors.Is(ctx.Err(), context.Canceled) { // no fault of the target's
			return ctx.Err()
		}
		p = p.after(m.seq, failure, n.now())
		t.taken.Store(p.sent)
		if err := cmp.Or(failure, n.saveProgress(ctx, t, p)); err != nil {
			return err
		}
	}
}

func (p progress) after(seq int64, failure error, now time.Time) progress {
	if failure == nil {
		return progress{sent: seq}
	}
	p.tries++
	p.failingSince = cmp.Or(p.failingSince, now)
	p.failure = terminal.Excerpt(failure.Error())
	answer, answered := errors.AsType[*answerError](failure)
	if answered && answer.objectsToContent() && p.tries%maxRefusals == 0 { // or it would block all that follow
		p.sent = seq
	}
	return p
}

// saveProgress outlasts its context, since what has been delivered would otherwise be sent again.
func (n *Notifier) saveProgress(ctx context.Context, t *target, p progress) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
	defer cancel()
	const update = "UPDATE notify_targets SET sent = ?, tries = ?, failing_since = ?, failure = ? WHERE id = ?"
	_, err := n.db.Exec(ctx, update, p.sent, p.tries, database.Micros(p.failingSince), p.failure, t.ID)
	return err
}

// Failing describes each target that keeps failing. It makes no request.
func (n *Notifier) Failing(ctx context.Context) (problems []string, err error) {
	for _, t := range n.targets {
		p, err := n.progressOf(ctx, t)
		if err != nil && !errors.Is(err, errNotEnrolled) {
			return nil, err
		}
		if p.tries >= patientTries || p.tries > 0 && n.now().Sub(p.failingSince) >= patientFor {
			problems = append(problems, fmt.Sprintf(`%s has taken no notification since %s: %s; `+
				`mend that, and run "mir-keyd notify test"`, t.name(), p.failingSince.Format(time.RFC3339), p.failure))
		}
	}
	return problems, nil
}
