package e2e

import (
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/transparency-dev/merkle/proof"
	"github.com/transparency-dev/merkle/rfc6962"

	"github.com/mir-keyd/mir-keyd/internal/test/need"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// keyedLoad signs each event under its own idempotency key, and tries it at one daemon after another until it is
// acknowledged.
type keyedLoad struct {
	t       *testing.T
	daemons []*install
	workers sync.WaitGroup
	stopped atomic.Bool

	mu    sync.Mutex
	byKey map[string]record
}

func startKeyedLoad(t *testing.T, daemons ...*install) *keyedLoad {
	l := &keyedLoad{t: t, daemons: daemons, byKey: map[string]record{}}
	for worker := range 6 {
		l.workers.Go(func() {
			for n := 0; !l.stopped.Load() && t.Context().Err() == nil; n++ {
				l.sign(fmt.Sprintf("%d-%d", worker, n), worker+n)
			}
		})
	}
	t.Cleanup(l.workers.Wait)
	return l
}

func (l *keyedLoad) sign(key string, turn int) {
	for ; l.t.Context().Err() == nil; turn++ {
		time.Sleep(5 * time.Millisecond) // leave the cores to the processes under test
		r := l.daemons[turn%len(l.daemons)].sign(event, "Idempotency-Key", key)
		switch r.status {
		case http.StatusCreated, http.StatusOK:
			l.mu.Lock()
			l.byKey[key] = r.record()
			l.mu.Unlock()
			return
		case http.StatusServiceUnavailable:
		default:
			l.t.Errorf("got status %d: %s", r.status, r.body)
			return
		}
	}
}

func (l *keyedLoad) more(n int) {
	count := func() int {
		l.mu.Lock()
		defer l.mu.Unlock()
		return len(l.byKey)
	}
	goal := count() + n
	Eventually(l.t, "more claims are signed", func() bool { return count() >= goal })
}

// finish returns once every event that was begun is acknowledged.
func (l *keyedLoad) finish() map[string]record {
	l.stopped.Store(true)
	l.workers.Wait()
	return l.byKey
}

func TestAFailoverBehindPgBouncerLosesAndDoublesNothing(t *testing.T) {
	need.Full(t)
	t.Parallel()
	primary := StartPostgres(t)
	address := primary.NewDatabase(t)
	standby := primary.StartStandby(t)
	primary.AwaitStandby(t)
	primary.Set(t, "synchronous_commit", "local")
	pooler := StartPgBouncer(t, address)
	one := start(t, settings{database: pooler.URL})
	daemons := []*install{one, one.twin().serve()}

	load := startKeyedLoad(t, daemons...)
	var checkpoints []string
	for _, daemon := range daemons {
		load.more(60)
		checkpoints = append(checkpoints, daemon.get("/v1/log/checkpoint").want(200).body)
	}

	killed := time.Now()
	primary.Crash()
	standby.Promote(t)
	pooler.Repoint(t, standby)
	repointed := time.Now()
	for n, daemon := range daemons {
		Eventually(t, "signing resumes", func() bool {
			return daemon.sign(event, "Idempotency-Key", fmt.Sprint("probe-", n)).status/100 == 2
		})
	}
	t.Logf("both daemons sign %s after the kill, and %s after PgBouncer was repointed",
		time.Since(killed), time.Since(repointed))
	load.more(60)

	var records []record
	for key, acknowledged := range load.finish() {
		again := one.sign(event, "Idempotency-Key", key).want(200).record()
		Equal(t, "the claim under the key "+key, again.ClaimID, acknowledged.ClaimID)
		records = append(records, acknowledged)
	}
	for _, daemon := range daemons {
		Equal(t, "claims, with the probes", daemon.size(), len(records)+len(daemons))
		auditLog(t, daemon, records)
		key := daemon.logKey()
		size, root := OpenCheckpoint(t, daemon.get("/v1/log/checkpoint").want(200).body, key)
		for _, checkpoint := range checkpoints {
			oldSize, oldRoot := OpenCheckpoint(t, checkpoint, key)
			answer := daemon.get(fmt.Sprintf("/v1/log/consistency?from=%d&to=%d", oldSize, size)).want(200)
			hashes := decode[struct{ Hashes [][]byte }](t, answer.body).Hashes
			OK(t, proof.VerifyConsistency(rfc6962.DefaultHasher, oldSize, size, hashes, oldRoot, root))
		}
	}
}
