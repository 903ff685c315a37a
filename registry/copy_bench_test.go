package registry

import (
	"bytes"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"fmt"
	"io"
	"syscall"
	"testing"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/database"
	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

// An operation is one claim here; -benchtime 1000000x gives a million.

// writeMadeUp writes a stretch of well-formed claims whose signatures are noise.
func writeMadeUp(w io.Writer, from, to int64, keyed bool) error {
	const format = `{"mir":1,"type":"mir.transaction.completed","domain":"shop.example","subject":"%x",` +
		`"timestamp":"%s","metadata":{"n":%d},"keyFingerprint":"%s","sig":"%s"}`
	out := newStretchWriter(w, from)
	now := time.Now().UnixMicro()
	fingerprint := shop.Key.Public.Fingerprint()
	for n := from + 1; n <= to; n++ {
		noise := sha512.Sum512(fmt.Append(nil, n))
		at := epoch.Add(time.Duration(n) * time.Second).Format(time.RFC3339)
		text := fmt.Appendf(nil, format, noise[:32], at, n, fingerprint, base64.RawURLEncoding.EncodeToString(noise[:]))
		_ = out.claim(&copiedClaim{ingested: now + (n-from)/64, text: text})
	}
	for n := from + 1; keyed && n <= to; n++ {
		hash := sha256.Sum256(fmt.Append(nil, n))
		_ = out.key(&copiedKey{Idempotency: Idempotency{Key: hash, Request: hash}, seq: n, created: now + (n-from)/64})
	}
	return out.end()
}

func cpuTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	OK(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// loadMadeUp loads b.N claims, and returns the CPU time that it took to make them up.
func loadMadeUp(b *testing.B, l *Ledger, keyed bool) (overhead time.Duration) {
	const perStretch = 5000
	each := func(add func(io.Reader) error) error {
		var stretch bytes.Buffer
		for from := 0; from < b.N; from += perStretch {
			b.StopTimer()
			before := cpuTime(b)
			OK(b, writeMadeUp(&stretch, int64(from), int64(min(b.N, from+perStretch)), keyed))
			overhead += cpuTime(b) - before
			b.StartTimer()
			if err := add(&stretch); err != nil {
				return err
			}
		}
		return nil
	}
	OK(b, l.db.Write(b.Context(), func(tx *database.Tx) error {
		return CopyIn(b.Context(), l.db, tx, func(int) {}, each)
	}))
	return overhead
}

func benchmarkCopy(b *testing.B, run func(b *testing.B, l *Ledger, keyed bool) (cpu time.Duration)) {
	for _, keyed := range []bool{false, true} {
		b.Run(fmt.Sprint("keys=", keyed), func(b *testing.B) {
			l := freshLedger(b)
			b.ResetTimer()
			cpu := run(b, l, keyed)
			b.StopTimer()
			b.ReportMetric(float64(cpu)/float64(b.N), "cpu-ns/op")
			b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "claims/s")
		})
	}
}

func BenchmarkCopyIn(b *testing.B) {
	benchmarkCopy(b, func(b *testing.B, l *Ledger, keyed bool) time.Duration {
		before := cpuTime(b)
		overhead := loadMadeUp(b, l, keyed)
		return cpuTime(b) - before - overhead
	})
}

func BenchmarkCopyOut(b *testing.B) {
	benchmarkCopy(b, func(b *testing.B, l *Ledger, keyed bool) time.Duration {
		loadMadeUp(b, l, keyed)
		rowsOf(b, l, "PRAGMA wal_checkpoint(TRUNCATE)") // or it would run beside the copy
		b.ResetTimer()
		before := cpuTime(b)
		OK(b, l.db.Snapshot(b.Context(), func(q database.Querier) error {
			end := Must(EndIn(b.Context(), q))(b)
			_, err := CopyOut(b.Context(), q, io.Discard, Stretch{To: end.Size, KeysTo: end.LastKey}, 0)
			return err
		}))
		return cpuTime(b) - before
	})
}
