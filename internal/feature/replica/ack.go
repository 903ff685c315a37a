package replica

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/database"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/registry"
)

const (
	// ackTimeout is how long a request waits for the replica.
	ackTimeout = 10 * time.Second
	// roundTimeout ends an upload that every request has long given up on.
	roundTimeout = 10 * time.Minute
)

// rounds lets all who wait at one time share the next upload.
type rounds struct {
	mu   sync.Mutex
	next *round
	// serving is set while the one goroutine that uploads is running.
	serving bool
}

type round struct {
	done chan struct{}
	err  error
}

var errNoAnswer = errors.New("the upload has not finished in time")

// await returns once an upload that began after the call has brought the replica up to date.
func (r *Replica) await(ctx context.Context, patience time.Duration) error {
	r.rounds.mu.Lock()
	if r.rounds.next == nil {
		r.rounds.next = &round{done: make(chan struct{})}
	}
	mine := r.rounds.next
	if !r.rounds.serving {
		r.rounds.serving = true
		go r.serveRounds(context.WithoutCancel(ctx)) // it serves other callers too
	}
	r.rounds.mu.Unlock()

	timeout := time.NewTimer(patience)
	defer timeout.Stop()
	select {
	case <-mine.done:
		return mine.err
	case <-ctx.Done():
		return ctx.Err()
	case <-timeout.C:
		return r.noteOutcome(ctx, errNoAnswer)
	}
}

func (r *Replica) serveRounds(ctx context.Context) {
	for {
		r.rounds.mu.Lock()
		current := r.rounds.next
		r.rounds.next = nil
		r.rounds.serving = current != nil
		r.rounds.mu.Unlock()
		if current == nil {
			return
		}

		var once sync.Once
		finish := func(err error) {
			once.Do(func() {
				current.err = err
				close(current.done)
			})
		}
		bounded, cancel := context.WithTimeout(ctx, roundTimeout)
		finish(r.sync(bounded, request{safe: func() { finish(nil) }}))
		cancel()
	}
}

// unavailable tells a caller whether a retry can help, and leaves the details, which name this network, to status.
func unavailable(cause string) error {
	return httpapi.Unavailable("REPLICA_UNAVAILABLE", 2*time.Second, `%s; "mir-keyd status" says why`, cause)
}

func (r *Replica) explainWait(ctx context.Context, err error) error {
	if err == nil || ctx.Err() != nil {
		return err
	}
	if r.fenced.Load() {
		return unavailable("this machine is fenced off, as its replica was restored elsewhere, so it takes no claims")
	}
	return unavailable(`claims are acknowledged only once they are in the replica (ack = "replica"), ` +
		"which cannot be written now")
}

// gate is the replicas that a claim has to be in. It is a [registry.Replica].
type gate []*Replica

var _ registry.Replica = gate{}

// Ready keeps claims out of the ledger while a replica is down: they would be answered with
// an error, and yet be shown later.
func (g gate) Ready(ctx context.Context) error {
	for _, r := range g {
		if r.working.Load() {
			continue
		}
		err := errors.New("its last upload failed")
		if !r.following.Load() { // nothing else in this process will find out
			err = r.await(ctx, ackTimeout)
		}
		if err != nil {
			return r.explainWait(ctx, err)
		}
	}
	return nil
}

func (g gate) Await(ctx context.Context) error {
	failures := make([]error, len(g))
	var waiting sync.WaitGroup
	for i, r := range g[1:] {
		waiting.Go(func() { failures[i+1] = r.explainWait(ctx, r.await(ctx, ackTimeout)) })
	}
	failures[0] = g[0].explainWait(ctx, g[0].await(ctx, ackTimeout))
	waiting.Wait()
	return cmp.Or(failures...)
}

func (g gate) Holds(ctx context.Context) (int64, error) {
	shown := int64(math.MaxInt64)
	for _, r := range g {
		rec, err := r.load(ctx, r.db)
		if err != nil {
			return 0, err
		}
		if rec.Acks {
			shown = min(shown, rec.Shown)
		}
	}
	return shown, nil
}

// noteAckMode records whether claims wait for this replica. Those from before they did stay
// visible: a checkpoint may have covered them.
func (r *Replica) noteAckMode(ctx context.Context) error {
	size, err := registry.SizeIn(ctx, r.db)
	if err != nil {
		return err
	}
	return r.update(ctx, func(rec *record) {
		if r.acks && !rec.Acks {
			rec.Shown = size
		}
		rec.Acks = r.acks
	})
}

// ForgetRemoved drops the record of each replica that claims waited for, and that the settings no
// longer name. Were it named again, its old record would hide the claims that have been shown since.
func ForgetRemoved(ctx context.Context, db *database.DB, named []config.Replica) error {
	const query = `SELECT url FROM replicas WHERE record LIKE '%"acks":true%'`
	urls, err := database.All(ctx, db, database.Column[string], query)
	for _, url := range urls {
		if err == nil && !slices.ContainsFunc(named, func(r config.Replica) bool { return r.URL == url }) {
			_, err = db.Exec(ctx, "DELETE FROM replicas WHERE url = ?", url)
		}
	}
	return err
}
