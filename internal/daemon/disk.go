package daemon

import (
	"context"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/system/pause"
)

const diskInterval = 5 * time.Second

// watchDisk logs once that the disk is nearly full, and once that it is full.
func (g *generation) watchDisk(ctx context.Context) {
	var wasLow, wasFull bool
	for ok := true; ok; ok = pause.For(ctx, diskInterval) {
		disk := g.DB.Disk()
		problem := disk.Problem()
		warning := disk.Warning()
		if problem != "" && !wasFull {
			g.Log.Error(problem)
		}
		if warning != "" && !wasLow {
			g.Log.Warn(warning)
		}
		wasFull = problem != ""
		wasLow = warning != ""
	}
}
