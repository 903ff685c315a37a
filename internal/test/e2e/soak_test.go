package e2e

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/system/pause"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

var soakTime = flag.Duration("soak", 4*time.Second, "how long the soak test runs")

func (i *install) gauge(name string) float64 {
	metrics := exchange(i.t, newRequest(i.t, "GET", "http://"+i.local+"/metrics", "")).want(200).body
	return Must(strconv.ParseFloat(regexp.MustCompile(`(?m)^` + name + ` (.*)$`).FindStringSubmatch(metrics)[1], 64))(i.t)
}

// stir adds batches, retries and every kind of read to a load.
func stir(ctx context.Context, l *load, i *install) {
	post := func(path, body string) response {
		return exchange(l.t, newRequest(l.t, "POST", "http://"+i.local+path, body, "Authorization", "Bearer "+i.token))
	}
	for n := 0; pause.For(ctx, 50*time.Millisecond); n++ {
		var events []string
		for user := range 20 {
			events = append(events, fmt.Sprintf(`{"type":"review.submitted","userId":%d,"idempotencyKey":"%d-%[1]d"}`, 20*n+user, n))
		}
		answer := post("/v1/sign/batch", listOf("requests", events...))
		for answer.status != 200 && pause.For(ctx, 50*time.Millisecond) { // as an app would, across a kill
			answer = post("/v1/sign/batch", listOf("requests", events...))
		}
		if answer.status != 200 {
			return
		}
		var last record
		l.mu.Lock()
		for _, result := range answer.batch().Results {
			l.acknowledged, last = append(l.acknowledged, result.Record), result.Record
		}
		l.mu.Unlock()
		post("/v1/verify", string(last.Claim))
		for _, path := range []string{
			"/.well-known/mir.json", "/v1/claims?type=review.submitted", "/v1/claims/" + last.ClaimID + "/proof", "/?q=" + last.ClaimID,
			"/v1/subjects/" + last.parsed(l.t).Subject() + "/summary",
		} {
			exchange(l.t, newRequest(l.t, "GET", i.url()+path, ""))
		}
	}
}

// The first half kills the signer at random. In the second it runs on, and must stay flat.
func TestSoak(t *testing.T) {
	rotation := fmt.Sprintf("key_lifetime = '%.0fs'\nschedule = '@every 1s'\noverlap = '1s'", max(soakTime.Seconds()/60, 1))
	eachEngine(t, settings{lifecycle: rotation}, func(t *testing.T, a *install) {
		b := start(t, openRegistry(a.dns))
		a.tail = forwardTo(b.url())
		a.reload()
		load, random, kills := startLoad(t, a), rand.New(rand.NewPCG(1, 1)), 0
		ctx, stop := context.WithCancel(t.Context())
		var stirring sync.WaitGroup
		stirring.Go(func() { stir(ctx, load, a) })
		defer stirring.Wait()
		defer stop()

		for end := time.Now().Add(*soakTime / 2); time.Now().Before(end); kills++ {
			time.Sleep(time.Duration(random.Int64N(int64(max(*soakTime/60, time.Second)))))
			a.kill()
			a.serve()
		}
		const samples = 30
		// The slack is what the bounded caches of pages and of hot keys may still fill.
		slack := map[string]float64{"mir_go_goroutines": 25, "mir_go_memstats_next_gc_bytes": 32e6, "mir_process_resident_memory_bytes": 64e6}
		series := map[string][]float64{}
		for range samples {
			time.Sleep(*soakTime / 2 / samples)
			for name := range slack {
				series["signer "+name], series["registry "+name] = append(series["signer "+name], a.gauge(name)), append(series["registry "+name], b.gauge(name))
			}
		}
		for name, values := range series {
			middle := func(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }
			early, late := middle(values[:samples/3]), middle(values[2*samples/3:])
			t.Logf("%s: %.0f, then %.0f", name, early, late)
			if metric := strings.Fields(name)[1]; late > early+slack[metric] && (!testing.Short() || metric == "mir_go_goroutines") { // the race detector's own memory grows
				t.Errorf("%s grew from %.0f to %.0f", name, early, late)
			}
		}

		stop()
		stirring.Wait()
		load.allIn(a)
		Eventually(t, "all is forwarded", func() bool { return b.size() == a.size() })
		Equal(t, "the registry has the same claims", sortedClaims(b.stored("shop.test")) == sortedClaims(a.stored("shop.test")), true)
		a.exits(0, claimLines(a.stored("shop.test")), "verify")
		auditLog(t, a, load.acknowledged[:min(len(load.acknowledged), 5000)])
		rotations := strings.Count(a.ok("keys", "history"), "rotation was due")
		t.Logf("%d claims acknowledged, %d kills, %d rotations", len(load.acknowledged), kills, rotations)
		Equal(t, "it rotated", rotations > 0, true)
	})
}
