package node

import (
	"context"
	"time"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/feature/backup"
	"github.com/mir-keyd/mir-keyd/internal/feature/replica"
)

// ReplicasUnder returns the replicas that a configuration names: the same ones for as long as it is the same.
// From then on, this process counts its writes for them.
func (s *Storage) ReplicasUnder(ctx context.Context, c *config.Config) (replica.Set, error) {
	if s.replicasOf == c {
		return s.replicas, nil
	}
	replicas, err := replica.Open(ctx, c, s.DB, s.Vault, s.Log)
	if err != nil {
		return nil, err
	}
	s.replicas = replicas
	s.replicasOf = c
	return replicas, nil
}

// AwaitReplicas has claims wait for those replicas that these settings say they must.
func (n *Node) AwaitReplicas(ctx context.Context) error {
	gate, err := n.Replicas.Gate(ctx)
	if err == nil {
		n.Ledger.AcknowledgeAfter(gate)
	}
	return err
}

// recentBackup is how old a backup may be for an installation without a replica to be left in peace.
const recentBackup = 8 * 24 * time.Hour

// unprotected says so if this disk is the only copy, and otherwise returns "".
func (n *Node) unprotected(ctx context.Context) (string, error) {
	if len(n.Replicas) > 0 {
		return "", nil
	}
	taken, err := backup.LastTaken(ctx, n.DB)
	const advice = `; a [[replica]] in the settings, or "mir-keyd backup", lets it outlive its database`
	switch {
	case err != nil || time.Since(taken) < recentBackup:
		return "", err
	case taken.IsZero():
		return "this installation has no replica, and no backup is known" + advice, nil
	}
	return "this installation has no replica, and its last backup is from " + taken.Format(time.DateOnly) + advice, nil
}
