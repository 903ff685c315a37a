package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"filippo.io/age"
	"github.com/spf13/cobra"

	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/feature/replica"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
	"github.com/mir-keyd/mir-keyd/internal/text/textfile"
	"github.com/mir-keyd/mir-keyd/internal/vault"
	"github.com/mir-keyd/mir-keyd/registry"
)

// replicaFlags say where restore finds replicas.
type replicaFlags struct {
	urls []string
	// access has the endpoint, region and credentials.
	access  config.Replica
	upToGap bool
}

func (f *replicaFlags) add(command *cobra.Command) {
	flags := command.Flags()
	flags.StringArrayVar(&f.urls, "replica", nil,
		"restore from the replica at `URL`, in place of a FILE; may be repeated")
	flags.StringVar(&f.access.Endpoint, "endpoint", "",
		"the `URL` of the replica's S3 service (default: $AWS_ENDPOINT_URL)")
	flags.StringVar(&f.access.Region, "region", "", "the bucket's `REGION` (default: $AWS_REGION)")
	flags.StringVar(&f.access.CredentialsFile, "credentials-file", "",
		"read the bucket's credentials from `FILE` (default: as the AWS tools do)")
	flags.BoolVar(&f.upToGap, "up-to-gap", false, "restore a damaged replica as far as it is whole")
}

// named returns how to reach each replica that the flags name. Settings that are here already fill in the rest.
func (f replicaFlags) named(configured []config.Replica) ([]config.Replica, error) {
	var places []config.Replica
	for _, text := range f.urls {
		address, err := config.ReplicaURL(text)
		if err != nil {
			return nil, usagef("--replica: %v", err)
		}
		place := config.Replica{URL: address}
		if i := slices.IndexFunc(configured, func(r config.Replica) bool { return r.URL == address }); i >= 0 {
			place = f.reachable(configured[i])
		}
		place.Endpoint = cmp.Or(f.access.Endpoint, place.Endpoint)
		place.Region = cmp.Or(f.access.Region, place.Region)
		place.CredentialsFile = cmp.Or(f.access.CredentialsFile, place.CredentialsFile)
		places = append(places, place)
	}
	return places, nil
}

// reachable does without a credentials file that was lost with the machine.
func (f replicaFlags) reachable(place config.Replica) config.Replica {
	if _, err := os.Stat(place.CredentialsFile); err != nil {
		place.CredentialsFile = f.access.CredentialsFile
	}
	return place
}

// readReplicas opens those that are named, and every other that their settings, or those here, name.
func (a *app) readReplicas(
	ctx context.Context, f replicaFlags, identities []age.Identity,
) (copies []*replica.Copy, unread []error, err error) {
	var configured []config.Replica
	if path := config.Find(a.configFlag); path != "" {
		if c, err := config.Load(path); err == nil { // a fault in them is reported once they are needed
			configured = c.Replicas
		}
	}
	places, err := f.named(configured)
	if err != nil {
		return nil, nil, err
	}

	add := func(others []config.Replica) {
		for _, other := range others {
			places = append(places, f.reachable(other))
		}
	}
	add(configured)
	tried := map[string]bool{}
	for len(places) > 0 {
		place := places[0]
		places = places[1:]
		if tried[place.URL] {
			continue
		}
		tried[place.URL] = true
		opened, err := replica.Read(ctx, place, identities)
		if err != nil {
			unread = append(unread, fmt.Errorf("%s: %w", place.URL, err))
			continue
		}
		copies = append(copies, opened)
		if theirs, err := config.Parse(textfile.Decode(opened.Settings), a.settingsPath()); err == nil {
			add(theirs.Replicas)
		}
	}
	return copies, unread, ctx.Err()
}

func (a *app) restoreReplica(ctx context.Context, f restoreFlags) error {
	if f.identityFile == "" {
		return usagef("a replica is encrypted; give the age identity of one of its recipients with --identity FILE")
	}
	identities, err := a.readIdentities(f.identityFile)
	if err != nil {
		return err
	}
	copies, unread, err := a.readReplicas(ctx, f.replicas, identities)
	if err != nil || len(copies) == 0 {
		return cmp.Or(err, errors.Join(unread...))
	}
	if err := a.prepareRestore(ctx, &f, replica.Best(copies).Header, "replica"); err != nil {
		return err
	}

	var progress terminal.Progress
	f.Progress = func(int) {}
	restoration := replica.Restoration{Restoration: f.Restoration, UpToGap: f.replicas.upToGap}
	restoration.Loading = func(claims int64) func(int) {
		progress.Clear()
		progress = terminal.NewBar(a.stderr, "claims", claims)
		return progress.Add
	}
	restored, err := restoration.Run(ctx, copies)
	progress.Clear()
	if err == nil {
		_ = a.catchUp(ctx, registry.NewLedger(f.DB, time.Now)) // or else the next command does
	}
	if err := errors.Join(err, f.DB.Close()); err != nil {
		return errors.Join(append(unread, err)...)
	}

	restored.Warnings = append(restored.Warnings, replicaWarnings(f.Config, restored.Replica, unread)...)
	if err := node.Check(ctx, f.Config); err != nil {
		restored.Warnings = append(restored.Warnings, "the daemon will need what no replica holds: "+err.Error())
	}
	if err := followRestore(ctx, f.Config, f.MasterKey, copies); err != nil {
		restored.Warnings = append(restored.Warnings, "no key signs until every replica can be written: "+err.Error())
	}
	report(a, restored, func() {
		a.printf("Read %s, and fenced off the machine that wrote it.", restored.Replica)
		a.printRestored(restored.Restored, f.DropTokens)
	})
	return nil
}

// replicaWarnings name what keeps the replicas from being as they were.
func replicaWarnings(c *config.Config, used string, unread []error) (warnings []string) {
	for _, err := range unread {
		warnings = append(warnings, fmt.Sprintf("not read, and it may hold more: %v", err))
	}
	if len(unread) > 0 {
		warnings = append(warnings, "the daemon makes a replica's folder anew if it is missing; "+
			"if its disk is not mounted yet, mount it first")
	}
	if !slices.ContainsFunc(c.Replicas, func(r config.Replica) bool { return r.URL == used }) {
		warnings = append(warnings, fmt.Sprintf("%s is not a replica in %s, so nothing more is written to it; "+
			"if the replica has moved, correct its url there before you start the daemon", used, c.Path))
	}
	return warnings
}

// followRestore has the replicas that were read follow the restored installation, which fences the old
// machine off from all of them. The others are left to the daemon.
func followRestore(ctx context.Context, c *config.Config, key vault.Source, copies []*replica.Copy) error {
	reached := *c
	reached.Replicas = nil
	for _, place := range c.Replicas {
		i := slices.IndexFunc(copies, func(opened *replica.Copy) bool { return opened.Place.URL == place.URL })
		if i >= 0 { // in the way that has just worked
			place.Endpoint = copies[i].Place.Endpoint
			place.Region = copies[i].Place.Region
			place.CredentialsFile = copies[i].Place.CredentialsFile
			reached.Replicas = append(reached.Replicas, place)
		}
	}

	storage, err := node.OpenStorageWith(ctx, &reached, key, quiet, nil)
	if err != nil {
		return err
	}
	replicas, err := storage.ReplicasUnder(ctx, &reached)
	if err == nil {
		err = replicas.Sync(ctx)
	}
	return errors.Join(err, storage.DB.Close())
}
