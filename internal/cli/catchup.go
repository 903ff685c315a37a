package cli

import (
	"context"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
	"github.com/mir-keyd/mir-keyd/registry"
)

func (a *app) sayMigrating() {
	if !a.unattended {
		a.sayf("note: %s", node.Migrating)
	}
}

// catchUp builds the indexes that a migration or a restore has left to be built. Without a terminal,
// it prints a line now and then.
func (a *app) catchUp(ctx context.Context, ledger *registry.Ledger) error {
	var bar terminal.Progress
	var shown int64
	started := false
	said := time.Now()
	defer func() { bar.Clear() }()
	return ledger.CatchUp(ctx, func(done, total int64) {
		if !started {
			started = true
			bar = terminal.NewBar(a.stderr, "claims indexed", total)
		}
		bar.Add(int(done - shown))
		shown = done
		if !terminal.Is(a.stderr) && !a.unattended && time.Since(said) > node.ProgressInterval {
			said = time.Now()
			a.sayf("note: indexed %d of %d claims; an interruption loses nothing", done, total)
		}
	})
}
