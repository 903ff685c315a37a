package cli

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"filippo.io/age"
	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/feature/replica"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
)

func (a *app) replicaCommand() *cobra.Command {
	return group("replica", "Work with the replicas", a.replicaCheckCommand(), a.replicaRepairCommand())
}

// examination looks at one replica. An error is one more fault of that replica.
type examination func(context.Context, *node.Storage, *replica.Replica) (replica.Report, error)

// eachReplicaCommand returns a command that examines the replicas, and changes them only if examine does.
func (a *app) eachReplicaCommand(use, short string, prepare func() error, examine examination) *cobra.Command {
	var only string
	command := a.storageCommand(use, short, takes(),
		func(ctx context.Context, s *node.Storage, c *config.Config, _ []string) error {
			replicas, err := s.ReplicasUnder(ctx, c)
			if err == nil {
				replicas, err = chooseReplicas(replicas, only)
			}
			if err := cmp.Or(err, prepare()); err != nil {
				return err
			}

			reports := make([]replica.Report, len(replicas))
			for i, r := range replicas {
				reports[i], err = examine(ctx, s, r)
				if ctx.Err() != nil {
					return ctx.Err()
				}
				reports[i].URL = r.URL()
				if err != nil {
					reports[i].Faults = append(reports[i].Faults, err.Error())
				}
			}
			report(a, reports, func() { a.printReplicaReports(reports) })
			return failIf(slices.ContainsFunc(reports, func(r replica.Report) bool { return len(r.Faults) > 0 }))
		})
	command.Flags().StringVar(&only, "replica", "", "only the replica at `URL`")
	return command
}

func chooseReplicas(replicas replica.Set, only string) (replica.Set, error) {
	if len(replicas) == 0 {
		return nil, errors.New("the settings name no replica; add a [[replica]] section with url and recipients")
	}
	if only == "" {
		return replicas, nil
	}
	address, err := config.ReplicaURL(only)
	if err != nil {
		return nil, usageError{err}
	}
	i := slices.IndexFunc(replicas, func(r *replica.Replica) bool { return r.URL() == address })
	if i < 0 {
		return nil, usagef("the settings name no replica %s", address)
	}
	return replicas[i : i+1], nil
}

func (a *app) replicaCheckCommand() *cobra.Command {
	var identityFile string
	var identities []age.Identity
	readIdentities := func() (err error) {
		if identityFile != "" {
			identities, err = a.readIdentities(identityFile)
		}
		return err
	}
	command := a.eachReplicaCommand("check", "Prove that nothing in the replicas is missing or altered", readIdentities,
		func(ctx context.Context, _ *node.Storage, r *replica.Replica) (replica.Report, error) {
			return a.checkReplica(ctx, r, identities)
		})
	command.Flags().StringVarP(&identityFile, "identity", "i", "",
		"also restore into a scratch folder with the age identity in `FILE`, and compare")
	return command
}

func (a *app) checkReplica(ctx context.Context, r *replica.Replica, identities []age.Identity) (replica.Report, error) {
	progress := terminal.NewProgress(a.stderr, "bytes")
	defer func() { progress.Clear() }()
	found, err := r.Check(ctx, progress.Add)
	if err != nil || identities == nil || len(found.Faults) > 0 {
		return found, err
	}

	progress.Clear()
	err = r.Rehearse(ctx, identities, func(claims int64) func(int) {
		progress = terminal.NewBar(a.stderr, "claims", claims)
		return progress.Add
	})
	found.Restored = err == nil
	return found, err
}

func (a *app) replicaRepairCommand() *cobra.Command {
	return a.eachReplicaCommand("repair", "Write again whatever a replica lacks, or fill one that was emptied",
		func() error { return nil },
		func(ctx context.Context, s *node.Storage, r *replica.Replica) (replica.Report, error) {
			before, err := r.Repair(ctx)
			if err != nil {
				return replica.Report{}, err
			}
			a.noteDone(ctx, s.DB, "replica.repaired", r.URL()+": "+count(len(before.Faults), "fault"))
			for _, fault := range before.Faults {
				a.sayf("%s: mended: %s", r.URL(), fault)
			}
			return a.checkReplica(ctx, r, nil)
		})
}

func (a *app) printReplicaReports(reports []replica.Report) {
	for _, r := range reports {
		a.list(r.URL+": problem: ", r.Faults)
		if len(r.Faults) > 0 {
			continue
		}
		a.printf("%s: whole; %s in %s", r.URL, count(r.Claims, "claim"), count(r.Objects, "object"))
		if r.Behind > 0 {
			a.printf("%s: %s on the way", r.URL, count(r.Behind, "more claim"))
		}
		if r.Restored {
			a.printf("%s: restored into a scratch folder, and the same as this installation", r.URL)
		}
	}
}

func (a *app) printReplicaStatuses(statuses []replica.Status) {
	for _, s := range statuses {
		a.printf("replica %s: %s, %d behind; last written %s",
			s.URL, count(s.Claims, "claim"), s.Behind, when(s.WrittenAt))
		if s.Oldest != nil {
			a.printf("  waiting: the oldest since %s", when(s.Oldest))
		}
		a.list("  problem: ", s.Problems)
	}
}
