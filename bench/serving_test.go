package bench

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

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
}

func bare(b *testing.B) func() rate {
	url := bareSigner(b)
	return func() rate { return wrk(b, url, 64, "none")() }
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
		against(b, "POST /v1/sign, 64 connections", bare(b), d.signSingly)
		show(b, "memory, peak", "%.0f MB", d.megabytes("VmHWM"))
	})
}

func BenchmarkBatches(b *testing.B) {
	eachEngine(b, func(b *testing.B, database func() string) {
		d := newDaemon(b, database(), 1, "")
		d.start()
		against(b, "batch signing", bare(b), func() rate { return rate{perSecond: d.signBatches()} })
		show(b, "memory, peak", "%.0f MB", d.megabytes("VmHWM"))
		d.process.Stop(syscall.SIGTERM)

		issuer := NewIssuer("other.test", "")
		d = newDaemon(b, database(), 0, StartResolver(b, "_mir-key.other.test. 3600 TXT "+issuer.Key.Public.TXT()).Addr)
		d.start()
		against(b, "batch ingestion", bare(b), func() rate {
			bodies := make([][]byte, int(20*duration.Seconds()))
			for i := range bodies {
				bodies[i] = append(append([]byte(`{"claims":[`), bytes.Join(signedClaims(b, issuer, batchSize), []byte(","))...), "]}"...)
			}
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
