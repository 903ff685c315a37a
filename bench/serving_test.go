package bench

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mir-keyd/mir-keyd/claim"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// against alternates a load with its baseline, so that both meet the same noise.
func against(b *testing.B, what string, baseline, load func() rate) {
	var rates, baselines, ratios []float64
	var tails []time.Duration
	for range *rounds {
		base, got := baseline(), load()
		rates, baselines, ratios, tails = append(rates, got.perSecond), append(baselines, base.perSecond), append(ratios, got.perSecond/base.perSecond), append(tails, got.p99)
	}
	text := fmt.Sprintf("%.2f of the baseline (%.2f to %.2f); %.0f/s against %.0f/s", median(ratios), slices.Min(ratios), slices.Max(ratios), median(rates), median(baselines))
	if median(tails) > 0 {
		text += fmt.Sprintf("; p99 %v", median(tails))
	}
	show(b, what, "%s", text)
	for i, ratio := range ratios {
		text = fmt.Sprintf("%.2f; %.0f/s against %.0f/s", ratio, rates[i], baselines[i])
		if tails[i] > 0 {
			text += fmt.Sprintf("; p99 %v", tails[i])
		}
		show(b, fmt.Sprint("  round ", i+1), "%s", text)
	}
}

func bare(b *testing.B, connections int) func() rate {
	url := bareSigner(b)
	return func() rate { return wrk(b, url, connections, "none")() }
}

func BenchmarkSigning(b *testing.B) {
	eachEngine(b, func(b *testing.B, database func() string) {
		d := newDaemon(b, database(), 1, "")
		d.start()
		show(b, "memory, idle", "%.0f MB", d.megabytes("VmRSS"))

		file, page := Must(os.Create(filepath.Join(d.dir, "fsync")))(b), make([]byte, 4096)
		defer file.Close()
		fsync := repeated(500, func() time.Duration {
			return timed(func() {
				Must(file.Write(page))(b)
				OK(b, file.Sync())
			})
		})
		var answer bytes.Buffer
		lone := repeated(500, func() time.Duration {
			return timed(func() {
				OK(b, fetch("http://"+d.local+"/v1/sign", d.token, fmt.Appendf(nil, eventFormat, rand.Int64()), &answer))
			})
		})
		show(b, "one lone POST /v1/sign", "%v more than an fsync; %v against %v", lone-fsync, lone, fsync)
		against(b, "POST /v1/sign, 64 connections", bare(b, 64), d.signSingly)
		local := "http://" + d.local
		against(b, "the same with idempotency keys", bare(b, 64), func() rate {
			return wrkWithKeys(b, local, 64, d.token)()
		})
		against(b, "POST /v1/sign, 1,024 connections", bare(b, 1024), func() rate {
			return wrk(b, local, 1024, d.token)()
		})
		show(b, "memory, peak", "%.0f MB", d.megabytes("VmHWM"))
	})
}

func BenchmarkBatches(b *testing.B) {
	eachEngine(b, func(b *testing.B, database func() string) {
		d := newDaemon(b, database(), 1, "")
		d.start()
		against(b, "batches of 250, signed", bare(b, 64), func() rate { return rate{perSecond: d.signBatches()} })
		show(b, "memory, peak", "%.0f MB", d.megabytes("VmHWM"))
		d.process.Stop(syscall.SIGTERM)

		issuer := NewIssuer("other.test", "")
		d = newDaemon(b, database(), 0, StartResolver(b, "_mir-key.other.test. 3600 TXT "+issuer.Key.Public.TXT()).Addr)
		d.start()
		// They are signed before the baseline, so that it runs just before the load.
		var bodies [][]byte
		baseline := bare(b, 64)
		prepared := func() rate {
			bodies = ingestBodies(b, issuer)
			return baseline()
		}
		against(b, "batches of 250, ingested", prepared, func() rate {
			return rate{perSecond: postBatches(b, "http://"+d.public+"/v1/claims/ingest", "", func(n int) []byte {
				if n >= len(bodies) {
					return nil
				}
				return bodies[n]
			})}
		})
		show(b, "memory, peak", "%.0f MB", d.megabytes("VmHWM"))
	})
}

// ingestBodies returns enough new claims for one load.
func ingestBodies(b *testing.B, issuer Issuer) [][]byte {
	const mostPerSecond = 50_000
	bodies := make([][]byte, int(mostPerSecond*duration.Seconds())/batchSize)
	var signing errgroup.Group
	signing.SetLimit(runtime.GOMAXPROCS(0))
	for i := range bodies {
		signing.Go(func() error {
			bodies[i] = fmt.Appendf(nil, `{"claims":[%s]}`, bytes.Join(signedClaims(b, issuer, batchSize), []byte(",")))
			return nil
		})
	}
	OK(b, signing.Wait())
	return bodies
}

// Two daemons share the load that one has alone.
func BenchmarkTwoDaemons(b *testing.B) {
	one := newDaemon(b, StartPostgres(b).NewDatabase(b), 1, "")
	one.start()
	two := one.twin()
	two.start()

	singly := func() rate {
		awaitOne, awaitTwo := wrk(b, "http://"+one.local, 32, one.token), wrk(b, "http://"+two.local, 32, two.token)
		first, second := awaitOne(), awaitTwo()
		return rate{perSecond: first.perSecond + second.perSecond, p99: max(first.p99, second.p99)}
	}
	against(b, "64 connections, against the bare handler", bare(b, 64), singly)
	against(b, "64 connections, against one daemon", one.signSingly, singly)

	batches := func() rate {
		urls := []string{"http://" + one.local + "/v1/sign/batch", "http://" + two.local + "/v1/sign/batch"}
		return rate{perSecond: postBatchesFor(b, *duration, urls, one.token, eventBatch)}
	}
	against(b, "batches of 250, against the bare handler", bare(b, 64), batches)
	against(b, "batches of 250, against one daemon", func() rate { return rate{perSecond: one.signBatches()} }, batches)
}

func randomSubject() string { return claim.SubjectSHA256("", fmt.Sprint(rand.Int64())) }

func signedClaims(b *testing.B, issuer Issuer, n int) (texts [][]byte) {
	for range n {
		texts = append(texts, issuer.Sign(b, claim.Event{Subject: randomSubject(), Metadata: []byte(`{"currency":"EUR","total":1999}`)}).JSON())
	}
	return texts
}

func BenchmarkKeyDocument(b *testing.B) {
	eachEngine(b, func(b *testing.B, database func() string) {
		d := newDaemon(b, database(), 1, "")
		d.start()
		url, document := "http://"+d.public+claim.DocumentPath, new(bytes.Buffer)
		OK(b, fetch(url, "", nil, document))
		baseline := serve(b, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", "application/json")
			_, _ = w.Write(document.Bytes())
		})
		against(b, "mir.json", func() rate { return wrk(b, baseline, 64, "")() }, func() rate { return wrk(b, url, 64, "")() })
		show(b, "mir.json while signing is saturated", "p99 %v", repeated(*rounds, func() time.Duration {
			reading := wrk(b, url, 4, "")
			d.signSingly()
			return reading().p99
		}))
	})
}

func BenchmarkThousandDomains(b *testing.B) {
	eachEngine(b, func(b *testing.B, database func() string) {
		d := newDaemon(b, database(), 1000, "")
		show(b, "first start, until all are seen and sign", "%v", d.start())
		show(b, "later start, until all sign", "%v", repeated(*rounds, func() time.Duration {
			d.process.Stop(syscall.SIGTERM)
			return d.start()
		}))
		time.Sleep(*duration)
		show(b, "memory", "%.0f MB", d.megabytes("VmRSS"))
	})
}
