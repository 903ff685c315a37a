package cli

import (
	"context"
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/system/pause"
)

// Go collects each time the heap has doubled. The live heap here is a few megabytes, so under load that would be
// dozens of times a second. A busy process therefore lets headroom of garbage gather. One that is idle, or whose
// heap is larger than that, collects as usual, so neither idle memory nor a peak of live data costs more.
const (
	headroom     = 32 << 20
	usualPercent = 100
	maxPercent   = 800

	// A process is busy from allocating busyBytes within a second until a second in which it does not.
	busyBytes = 8 << 20

	idleLook = 250 * time.Millisecond
	// A high percentage must not outlast the small heap that it was chosen for.
	busyLook = 20 * time.Millisecond
)

// withHeadroom has a command collect garbage less often while it is busy, unless the operator has tuned that.
func withHeadroom(command *cobra.Command) *cobra.Command {
	command.PreRun = func(command *cobra.Command, _ []string) {
		if !collectorIsTuned() {
			go paceCollector(command.Context())
		}
	}
	return command
}

func collectorIsTuned() bool { return os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != "" }

func paceCollector(ctx context.Context) {
	samples := []metrics.Sample{
		{Name: "/gc/heap/allocs:bytes"},
		{Name: "/gc/heap/live:bytes"},
		{Name: "/gc/scan/stack:bytes"},
		{Name: "/gc/scan/globals:bytes"},
	}
	var load allocationLoad
	inForce := usualPercent
	for wait := idleLook; pause.For(ctx, wait); {
		metrics.Read(samples)
		live := samples[1].Value.Uint64() + samples[2].Value.Uint64() + samples[3].Value.Uint64()
		wasBusy := load.busy
		percent := usualPercent
		wait = idleLook
		if load.isBusy(time.Now(), samples[0].Value.Uint64()) {
			percent = busyPercent(live)
			wait = busyLook
		}
		if percent != inForce { // setting it stops the world
			debug.SetGCPercent(percent)
			inForce = percent
		}
		if wasBusy && !load.busy { // or the garbage would stay for minutes
			debug.FreeOSMemory()
		}
	}
}

// busyPercent returns the GC percentage that lets up to headroom gather beside live bytes. It moves in steps.
func busyPercent(live uint64) int {
	const step = 50
	percent := int(min(100*headroom/max(live, 1), maxPercent))
	return max(percent-percent%step, usualPercent)
}

// allocationLoad follows the total of allocated bytes.
type allocationLoad struct {
	since     time.Time
	allocated uint64 // by then
	busy      bool
}

func (l *allocationLoad) isBusy(now time.Time, allocated uint64) bool {
	switch {
	case l.since.IsZero(): // starting up is no load
	case allocated-l.allocated >= busyBytes:
		l.busy = true
	case now.Sub(l.since) >= time.Second:
		l.busy = false
	default:
		return l.busy
	}
	l.since = now
	l.allocated = allocated
	return l.busy
}
