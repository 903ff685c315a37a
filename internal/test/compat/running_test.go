//go:build compat

package compat

import (
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestARunningReleaseWorksOrStopsClearlyWhenAnotherMigrates(t *testing.T) {
	eachUpgrade(t, func(t *testing.T, u upgrade) {
		stopped, err := migrateBesideARelease(t, u)
		OK(t, err)
		if !u.migrates(t) {
			Equal(t, "it stopped though the schema is the same", stopped, false)
		}
	})
}

func TestTheDrillNoticesAMigrationThatLetsOlderWritersGoOn(t *testing.T) {
	t.Parallel()
	onEachEngine(t, releases(t)[0], carelessTrial(t), func(t *testing.T, u upgrade) {
		_, err := migrateBesideARelease(t, u)
		Fails(t, err, "stop older writers")
		t.Log(err)
	})
}

var upgradeLine = regexp.MustCompile(`.*upgrade mir-keyd.*`)

const advice = `; does a migration need the line "-- mir-keyd: stop older writers"?`

// migrateBesideARelease starts a newer daemon on the database of a released one that is signing.
func migrateBesideARelease(t *testing.T, u upgrade) (stopped bool, fault error) {
	older := newInstall(t, u.from, u.newDatabase(t)).configure()
	older.token = older.newToken("app")
	newer := newInstall(t, u.to, older.database)
	newer.dataDir = older.dataDir
	newer.token = older.token

	signing := startLoad(older.serve())
	signing.more(40)
	newer.configure().serve()
	own := newer.sign(event)
	signing.more(40)
	signing.stop()
	last := older.post("/v1/sign", event)
	signing.note(last)
	stopped = last.status != http.StatusCreated

	if stopped {
		t.Logf("the release answers %d, and logs %s", last.status, upgradeLine.FindString(older.process.Output()))
	}
	fault = newer.finds(append(signing.acknowledged, own))
	if stopped && !upgradeLine.MatchString(older.process.Output()) {
		fault = errors.Join(fault, errors.New("the release stopped signing without saying why"+advice))
	}
	if stopped && older.get("/readyz").status == http.StatusOK {
		fault = errors.Join(fault, errors.New("the release stopped signing, but says that it is ready"+advice))
	}
	return stopped, fault
}

// finds fails unless each of one subject's records is found in every way that a claim can be asked for.
func (i *install) finds(records []record) (fault error) {
	c := decode[signed](i.t, string(records[0].Claim))
	missing := map[string]int{}
	for way, path := range map[string]string{
		"arrival": byArrival,
		"type":    "/v1/claims?limit=200&type=" + c.Type,
		"subject": "/v1/claims?limit=200&subject=" + c.Subject,
	} {
		listed := map[string]bool{}
		for _, id := range ids(i.all(path)) {
			listed[id] = true
		}
		for _, r := range records {
			if !listed[r.ClaimID] {
				missing[way]++
			}
		}
	}
	for _, r := range records {
		if !strings.Contains(i.get("/v1/claims/"+r.ClaimID).body, string(r.Claim)) {
			missing["ID"]++
		}
		if i.get("/v1/claims/"+r.ClaimID+"/proof").status != http.StatusOK {
			missing["proof"]++
		}
	}
	for way, n := range missing {
		const format = "%d of %d acknowledged claims are not found by %s%s"
		fault = errors.Join(fault, fmt.Errorf(format, n, len(records), way, advice))
	}
	return fault
}

// load signs from several connections until it is stopped.
type load struct {
	t        *testing.T
	stopped  atomic.Bool
	answered atomic.Int64
	workers  sync.WaitGroup

	mu           sync.Mutex
	acknowledged []record
}

func startLoad(i *install) *load {
	const connections = 4
	const maxRequests = 20_000 // for each
	l := &load{t: i.t}
	for range connections {
		l.workers.Go(func() {
			for n := 0; n < maxRequests && !l.stopped.Load(); n++ {
				l.note(i.post("/v1/sign", event))
				time.Sleep(5 * time.Millisecond) // leave the cores to the daemons
			}
		})
	}
	i.t.Cleanup(l.stop)
	return l
}

func (l *load) note(r response) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.answered.Add(1)
	if r.status/100 == 2 {
		l.acknowledged = append(l.acknowledged, decode[record](l.t, r.body))
	}
}

// more waits for n further answers, of any kind.
func (l *load) more(n int64) {
	goal := l.answered.Load() + n
	Eventually(l.t, "more requests are answered", func() bool { return l.answered.Load() >= goal })
}

func (l *load) stop() {
	l.stopped.Store(true)
	l.workers.Wait()
}
