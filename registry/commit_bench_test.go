package registry

import (
	"crypto/rand"
	"encoding/hex"
	"fmt"
	"runtime/pprof"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func processTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	OK(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// BenchmarkAppend stores claims that are signed already. An operation is a claim. The CPU time leaves out
// PostgreSQL's own, and in a profile "-tagfocus append" leaves out the signing.
func BenchmarkAppend(b *testing.B) {
	for _, engine := range []string{"sqlite", "postgres"} {
		for _, size := range []int{1, 30, 1000} {
			b.Run(fmt.Sprint(engine, "/", size), func(b *testing.B) {
				options := database.Options{Dir: b.TempDir()}
				if engine == "postgres" {
					options.URL = PostgresURL(b)
				}
				benchmarkAppend(b, NewLedger(OpenDatabase(b, options), time.Now), size)
			})
		}
	}
}

func benchmarkAppend(b *testing.B, l *Ledger, size int) {
	entries := make([]Entry, b.N)
	subject := make([]byte, 32)
	for i := range entries {
		_, _ = rand.Read(subject)
		entries[i] = entry(shop.Sign(b, claim.Event{
			Subject:  hex.EncodeToString(subject),
			Time:     epoch.Add(time.Duration(i) * time.Millisecond),
			Metadata: []byte(`{"currency":"EUR","total":1999}`),
		}))
	}
	pprof.SetGoroutineLabels(pprof.WithLabels(b.Context(), pprof.Labels("step", "append")))
	b.ReportAllocs()
	b.ResetTimer()
	before := processTime(b)
	for group := range slices.Chunk(entries, size) {
		add(b, l, group...)
	}
	b.ReportMetric(float64(processTime(b)-before)/float64(b.N), "cpu-ns/op")
}
