package keystore

import (
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// Moment is a reading of two clocks. Caches expire in real time, so waits for
// them use the machine's uptime where they can: setting the date cannot shorten one.
type Moment struct {
	Wall time.Time `json:"wall"`
	// Boot identifies the boot that Uptime counts from, or is empty.
	Boot   string `json:"boot"`
	Uptime int64  `json:"uptime"` // nanoseconds
}

var bootID = sync.OnceValue(func() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // absent outside Linux
	return strings.TrimSpace(string(id))
})

// Now reads the system's clocks, to the precision that the database keeps.
func Now() Moment {
	now := Moment{Wall: time.Now().UTC().Truncate(time.Microsecond)}
	var uptime unix.Timespec
	if unix.ClockGettime(unix.CLOCK_MONOTONIC, &uptime) == nil {
		now.Boot = bootID()
		now.Uptime = uptime.Nano()
	}
	return now
}

func (m Moment) since(earlier Moment) time.Duration {
	if m.Boot != "" && m.Boot == earlier.Boot {
		return time.Duration(m.Uptime - earlier.Uptime)
	}
	return m.Wall.Sub(earlier.Wall)
}

// wait is a stretch of time that has begun.
type wait struct {
	From   Moment `json:"from"`
	Length int64  `json:"length"` // nanoseconds
}

func newWait(from Moment, length time.Duration) wait {
	return wait{From: from, Length: int64(length)}
}

func (w wait) started() bool { return !w.From.Wall.IsZero() }

func (w wait) remaining(now Moment) time.Duration {
	return max(0, time.Duration(w.Length)-max(0, now.since(w.From)))
}

// restartIfAhead restarts a wait that began "in the future", under a clock since corrected.
func (w wait) restartIfAhead(now Moment) wait {
	if w.started() && now.since(w.From) < -time.Minute {
		w.From = now
	}
	return w
}
