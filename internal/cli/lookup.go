package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/mir-keyd/mir-keyd/claim"
	"github.com/mir-keyd/mir-keyd/client"
	"github.com/mir-keyd/mir-keyd/internal/claimtype"
	"github.com/mir-keyd/mir-keyd/internal/cli/claimfile"
	"github.com/mir-keyd/mir-keyd/internal/system/datadir"
	"github.com/mir-keyd/mir-keyd/internal/text/typed"
	"github.com/mir-keyd/mir-keyd/verifier"
)

type lookupFlags struct {
	policy
	search     client.Search
	registries []string
	since      time.Time
	limit      int
	export     string
	forget     bool
}

func (a *app) lookupCommand() *cobra.Command {
	var f lookupFlags
	var command *cobra.Command
	command = a.command("lookup --registry URL --subject HASH",
		"Find claims at several registries, and check both the claims and the registries", takes(),
		func(ctx context.Context, _ []string) error {
			if err := f.checkNotWidened(command.Flags()); err != nil {
				return err
			}
			if !f.since.IsZero() {
				f.search.After = f.since.Add(-time.Nanosecond)
			}
			return a.lookup(ctx, f)
		})
	command.Example = `  mir-keyd lookup --registry https://a.example --registry https://b.example --subject 5a5a…
  mir-keyd lookup --registry https://a.example --key 39d8…`
	f.addFlags(command)
	flags := command.Flags()
	flags.StringSliceVar(&f.registries, "registry", nil, "a registry's `URL`; may be repeated")
	flags.StringSliceVar(&f.search.Subjects, "subject", nil, "a subject `HASH`; may be repeated")
	flags.StringVar(&f.search.Type, "type", "", "only claims of this `TYPE`")
	flags.StringVar(&f.search.Key, "key", "", "find the domain of the key with this `FINGERPRINT`")
	timeFlag(command, &f.search.After, "after", "only claims dated after `TIME`")
	timeFlag(command, &f.since, "since", "only claims dated at or after `TIME`")
	command.MarkFlagsMutuallyExclusive("after", "since")
	timeFlag(command, &f.search.Before, "before", "only claims dated before `TIME`")
	flags.IntVar(&f.limit, "limit", 10_000, "read at most `N` claims for each subject and registry")
	flags.StringVar(&f.export, "export", "", "write claims, keys and proofs to `FILE`, for verify to check offline")
	flags.BoolVar(&f.forget, "forget", false, "forget these registries' earlier logs, as after an announced restore")
	return command
}

// checkNotWidened refuses an empty flag that says whose claims are meant, as the registry does.
func (f lookupFlags) checkNotWidened(flags *pflag.FlagSet) error {
	noSubject := len(f.search.Subjects) == 0
	for name, widens := range map[string]bool{
		"subject": noSubject,
		"domain":  noSubject && f.Domain == "",
		"key":     f.search.Key == "",
	} {
		if widens && flags.Changed(name) {
			return usagef("--%s is empty; is a shell variable unset? Give a value, or leave the flag out", name)
		}
	}
	return nil
}

// registryAddresses returns each registry once, however often and in whatever spelling it was named.
func registryAddresses(flags []string) (addresses []string, err error) {
	for _, flag := range flags {
		address, err := typed.Registry(flag)
		if err != nil {
			return nil, usagef("--registry %q %v", flag, err)
		}
		if !typed.SameRegistry(address, flag) { // it is served under a /v1, which the client would take off
			address += "/v1"
		}
		if !slices.Contains(addresses, address) {
			addresses = append(addresses, address)
		}
	}
	if len(addresses) == 0 {
		return nil, usagef("name at least one registry: --registry URL")
	}
	return addresses, nil
}

// registryClients calls each registry by the name under which its log is known, if it is.
// Under a new spelling it would be trusted afresh, and a fork would pass.
func (a *app) registryClients(addresses []string, known map[string]client.Log) (clients []*client.Client, err error) {
	c, err := a.optionalConfig()
	if err != nil {
		return nil, err
	}
	route, err := c.Discovery.Access().Open()
	if err != nil {
		return nil, err
	}
	names := slices.Sorted(maps.Keys(known))
	for _, address := range addresses {
		same := slices.IndexFunc(names, func(name string) bool { return typed.SameRegistry(name, address) })
		if _, exact := known[address]; !exact && same >= 0 {
			address = names[same]
		}
		const timeout = 10 * time.Second // one that hangs must not hold up the answer for long
		clients = append(clients, route.Client(address, timeout, 2))
	}
	return clients, nil
}

func (a *app) lookup(ctx context.Context, f lookupFlags) (err error) {
	if f.limit < 1 {
		return usagef("--limit must be at least 1")
	}
	l := client.Lookup{Limit: f.limit}
	addresses, err := registryAddresses(f.registries)
	if err != nil {
		return err
	}
	l.Verifier, err = a.newVerifier(&f.policy)
	if err != nil {
		return err
	}
	memory, err := openLogMemory()
	if err == nil {
		known, _ := memory.load() // a damaged file is reported below, unless it is forgotten first
		l.Registries, err = a.registryClients(addresses, known)
	}
	if err == nil && f.forget {
		err = memory.forget(l.Registries)
	}
	if err == nil {
		l.Known, err = memory.load()
	}
	if err != nil {
		return err
	}

	f.search.Domain = f.Domain
	findings, err := l.Run(ctx, f.search)
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if err != nil {
		return usageError{err}
	}
	if name, err := typed.Type(f.search.Type); err == nil && len(findings.Records) == 0 {
		core, _ := claimtype.Load(nil) // it reads no file
		if err := core.CheckName(name); err != nil {
			a.sayf("warning: %v", err)
		}
	}

	report(a, findings, func() { a.printFound(findings, f.search.Key) })
	a.printRemarks(findings.Registries)
	err = memory.save(findings.Registries)
	if f.export != "" {
		err = errors.Join(err, datadir.WriteFile(f.export, claimfile.BundleLines(findings.Bundle()), 0o600))
	}
	failure := lookupFailure(findings, f)
	if errors.Is(failure, errKeyUnconfirmed) {
		failure = cmp.Or(keyOutage(ctx, l.Verifier, findings.Keys, f.search.Key), failure)
	}
	return cmp.Or(err, failure)
}

var errKeyUnconfirmed = errors.New("no domain confirms this key")

// keyOutage returns an error if a domain that is said to have the key could not be asked.
func keyOutage(ctx context.Context, v *verifier.Verifier, keys []client.DomainKey, fingerprint string) error {
	for _, key := range keys {
		if !strings.EqualFold(key.Public.Fingerprint(), fingerprint) {
			continue
		}
		_, _, err := v.FindKey(ctx, key.Domain, key.Public.Fingerprint())
		if _, definite := errors.AsType[*claim.Error](err); err != nil && !definite {
			return fmt.Errorf("%w: %w; this is an outage, so try again later", errKeyUnconfirmed, err)
		}
	}
	return nil
}

// lookupFailure lets a lookup succeed only if some registry answered, none was caught
// in a fault, a key that was asked for is confirmed, and every claim is accepted or retracted.
func lookupFailure(findings client.Findings, f lookupFlags) error {
	heardFrom := func(r client.Report) bool { return r.Answered || len(r.Faults) > 0 }
	rejected := func(found client.Found) bool { return !found.Verdict.Accepted() && found.Retracted == nil }
	confirmed := func(k client.DomainKey) bool {
		trusted := k.Trust != verifier.Observed || f.AcceptObserved
		return trusted && strings.EqualFold(k.Public.Fingerprint(), f.search.Key)
	}
	switch {
	case !slices.ContainsFunc(findings.Registries, heardFrom):
		return errors.New("no registry answered")
	case !findings.Trustworthy():
		return errors.New("a registry was caught in a fault; see above")
	case f.search.Key != "" && !slices.ContainsFunc(findings.Keys, confirmed):
		return errKeyUnconfirmed
	}
	return failIf(slices.ContainsFunc(findings.Records, rejected))
}
