package cli

import (
	"testing"
	"time"

	. "github.com/mir-keyd/mir-keyd/internal/test/testbed"
)

func TestHeadroomNeverAddsToALargeHeap(t *testing.T) {
	t.Parallel()
	percentages := map[uint64]int{0: 800, 1 << 20: 800, 8 << 20: 400, 15 << 20: 200, 22 << 20: 100, 1 << 30: 100}
	for live, want := range percentages {
		Equal(t, "percentage", busyPercent(live), want)
	}
}

func TestOnlyFastAllocationCountsAsBusy(t *testing.T) {
	t.Parallel()
	var load allocationLoad
	var allocated uint64
	now := time.Now()
	after := func(wait time.Duration, bytes uint64) bool {
		now = now.Add(wait)
		allocated += bytes
		return load.isBusy(now, allocated)
	}
	Equal(t, "starting up", after(idleLook, 3*busyBytes), false)
	for range 100 {
		Equal(t, "a trickle", after(idleLook, busyBytes/8), false)
	}
	Equal(t, "load", after(idleLook, busyBytes), true)
	Equal(t, "a short lull", after(time.Second/2, 0), true)
	Equal(t, "a quiet second", after(time.Second/2, 0), false)
}

func TestTheOperatorsCollectorSettingsWin(t *testing.T) {
	for _, name := range []string{"GOGC", "GOMEMLIMIT"} {
		t.Setenv("GOGC", "")
		t.Setenv("GOMEMLIMIT", "")
		Equal(t, "tuned without "+name, collectorIsTuned(), false)
		t.Setenv(name, "off")
		Equal(t, "tuned with "+name, collectorIsTuned(), true)
	}
}
