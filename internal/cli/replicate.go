package cli

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/node"
)

// How long a command waits for a replica that does not answer, once all else is done.
const (
	replicaPatience = 10 * time.Second
	revokePatience  = 3 * time.Second
)

// replicate ends a command that may have changed something, since there may be no daemon to do it.
//
// What the command did is done, and to repeat it could do it twice. So a failure only warns,
// except in the two commands that cron runs to keep everything in order.
func (a *app) replicate(ctx context.Context, command *cobra.Command, s *node.Storage, c *config.Config) error {
	if onlyReads(command) || len(c.Replicas) == 0 {
		return nil
	}
	_ = a.stdout.Flush() // the result must not wait
	replicas, err := s.ReplicasUnder(ctx, c)

	switch path := strings.TrimPrefix(command.CommandPath(), "mir-keyd "); {
	case err != nil:
	case path == "sync" || path == "rotate":
		if err := replicas.Flush(ctx); err != nil {
			return err
		}
		return replicas.CheckIfDue(ctx)
	case !replicas.Written():
	case path == "revoke":
		bounded, cancel := context.WithTimeout(ctx, revokePatience) // however many claims are waiting
		defer cancel()
		err = replicas.SyncWithin(bounded, revokePatience)
	default:
		err = replicas.SyncWithin(ctx, replicaPatience)
		if err == nil {
			err = replicas.Flush(ctx)
		}
	}

	if err != nil {
		a.warnOfReplicas(err)
		a.sayf(`warning: a restore from there would lack what this command changed, ` +
			`until the daemon or "mir-keyd sync" has brought the replica up to date`)
	}
	return nil
}

func (a *app) warnOfReplicas(err error) {
	if errors.Is(err, context.Canceled) {
		return
	}
	for line := range strings.Lines(err.Error()) {
		a.sayf("warning: %s", strings.TrimSpace(line))
	}
}
