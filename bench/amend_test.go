package bench

import (
	"encoding/json"
	"flag"
	"syscall"
	"testing"
	"time"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

var changedClaims = flag.Int("changed", 1_000_000, "how many claims are retracted, and signed again")

// Each change is held against the batches that signed the same claims. Its time includes the counting.
func BenchmarkChanges(b *testing.B) {
	for _, change := range [][]string{{"retract", "--reason", "a benchmark"}, {"resign"}} {
		b.Run(change[0], func(b *testing.B) {
			eachEngine(b, func(b *testing.B, database func() string) {
				d := newDaemon(b, database(), 1, "")
				d.start()
				defer d.process.Stop(syscall.SIGTERM)
				signing := d.signInBatches(*changedClaims)
				OK(b, d.command("revoke", "--all", "--yes").Run())

				output, took, peak := watch(b, d.command(append([]string{"claims", "--token=bench", "--yes", "--json"}, change...)...))
				var result struct{ Changed int }
				OK(b, json.Unmarshal(output, &result))
				Equal(b, "claims changed", result.Changed, *changedClaims)
				perSecond := float64(*changedClaims) / took.Seconds()
				show(b, "claims "+change[0], "%.2f of batch signing; %.0f against %.0f claims/s; %v; %.0f MB",
					perSecond/signing, perSecond, signing, took.Round(time.Second), peak)
			})
		})
	}
}
