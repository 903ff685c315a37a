package daemon

import (
	"context"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/system/pause"
)

// catchUp builds the indexes that a migration or a restore has left to be built. It waits only a moment for
// that, since the keys must be served meanwhile.
func (d *Daemon) catchUp() {
	finished := make(chan struct{})
	d.indexing.Go(func() {
		defer close(finished)
		for !d.tryCatchUp(d.life) {
			if !pause.For(d.life, time.Minute) {
				return
			}
		}
	})
	select {
	case <-finished:
	case <-time.After(time.Second):
	}
}

func (d *Daemon) tryCatchUp(ctx context.Context) bool {
	var said time.Time
	err := d.storage.Ledger.CatchUp(ctx, func(done, total int64) {
		if time.Since(said) > node.ProgressInterval || done == total {
			said = time.Now()
			d.log.Info("indexing claims", "done", done, "total", total)
		}
	})
	if err != nil && ctx.Err() == nil {
		d.log.Error("indexing claims failed", "error", err)
	}
	return err == nil
}
