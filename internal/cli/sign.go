package cli

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/mir-keyd/mir-keyd/internal/cli/eventfile"
	"github.com/mir-keyd/mir-keyd/internal/config"
	"github.com/mir-keyd/mir-keyd/internal/httpapi"
	"github.com/mir-keyd/mir-keyd/internal/node"
	"github.com/mir-keyd/mir-keyd/internal/text/sheet"
	"github.com/mir-keyd/mir-keyd/internal/text/terminal"
	"github.com/mir-keyd/mir-keyd/registry"
	"github.com/mir-keyd/mir-keyd/signer"
)

func userFlags(command *cobra.Command, r *signer.Request) {
	domainFlag(command, &r.Domain)
	command.Flags().StringVar(&r.UserID, "user-id", "", "your own `ID` for the user, which is never stored")
	command.Flags().SetNormalizeFunc(spellUserID)
}

func spellUserID(_ *pflag.FlagSet, name string) pflag.NormalizedName {
	if name == "user" || strings.EqualFold(name, "userId") {
		return "user-id"
	}
	return pflag.NormalizedName(name)
}

func encodingFlag(command *cobra.Command, options *eventfile.Options) {
	const usage = "the code page `NAME` of CSV that is not Unicode, such as windows-1252"
	command.Flags().Func("encoding", usage, func(name string) (err error) {
		options.CodePage, err = sheet.ParseCodePage(name)
		return err
	})
}

// signFlags are the flags of sign.
type signFlags struct {
	request         signer.Request
	metadata        string
	options         eventfile.Options
	records, dryRun bool
}

func (a *app) signCommand() *cobra.Command {
	var f signFlags
	var command *cobra.Command
	command = a.nodeCommand("sign [FILE...]",
		"Sign and store events, from flags, CSV or JSON Lines, and print the claims", cobra.ArbitraryArgs,
		func(ctx context.Context, n *node.Node, paths []string) error {
			eventFlags := []string{"user-id", "subject", "timestamp", "metadata", "idempotency-key"}
			if !slices.ContainsFunc(eventFlags, command.Flags().Changed) {
				return a.signFiles(ctx, n, f, paths)
			}
			if len(paths) > 0 {
				return usagef("give the event by flags or in files, not both; only --domain and --type apply to files")
			}
			f.request.EmptyTimestamp = command.Flags().Changed("timestamp") && f.request.Timestamp == ""
			return a.signOne(ctx, n, f, emptyFlags(command.Flags()))
		})
	command.Example = `  mir-keyd sign --type transaction.completed --user-id u-1001 --metadata '{"total":1999}'
  mir-keyd sign --dry-run events.csv
  mir-keyd sign events.csv > claims.jsonl`
	userFlags(command, &f.request)
	encodingFlag(command, &f.options)
	flags := command.Flags()
	flags.StringVar(&f.request.Type, "type", "", "the claim `TYPE`, such as transaction.completed")
	flags.StringVar(&f.request.Subject, "subject", "", "a subject `HASH`, in place of --user-id")
	flags.StringVar(&f.request.Timestamp, "timestamp", "", "when it happened, as a `TIME` with a zone (default: now)")
	flags.StringVar(&f.metadata, "metadata", "", "a `JSON` object")
	flags.StringVar(&f.request.IdempotencyKey, "idempotency-key", "",
		"a `KEY` under which repeating the command signs nothing new")
	flags.BoolVar(&f.records, "records", false, "print whole records, with claimId and ingestedAt")
	flags.BoolVar(&f.dryRun, "dry-run", false, "check the events, and sign nothing")
	return command
}

// emptyFlags warns of each flag that was given as "", which counts as leaving it out.
func emptyFlags(flags *pflag.FlagSet) []httpapi.Warning {
	var warnings []httpapi.Warning
	for _, flag := range []struct{ name, effect string }{
		{"idempotency-key", "repeating the command may sign again"},
		{"metadata", "the claim has none"},
	} {
		if flags.Changed(flag.name) && flags.Lookup(flag.name).Value.String() == "" {
			message := fmt.Sprintf("--%s is empty, so %s; is a shell variable unset?", flag.name, flag.effect)
			warnings = append(warnings, httpapi.Warning{Message: message})
		}
	}
	return warnings
}

func (a *app) signOne(ctx context.Context, n *node.Node, f signFlags, warnings []httpapi.Warning) error {
	if f.metadata != "" {
		f.request.Metadata = []byte(f.metadata)
	}
	answerAll := newDryRun(n.Signer).answer
	if !f.dryRun {
		answerAll = a.signRequests(ctx, n, f.records)
	}
	one := answerAll(ctx, []signer.Request{f.request})[0]
	if one.err != nil {
		return asUsage(one.err)
	}

	warnings = append(warnings, one.warnings...)
	for _, warning := range warnings {
		a.sayf("warning: %s", warning.Message)
	}
	if f.dryRun {
		a.sayf("%s", signSummary(&fileRun{fresh: 1, warnings: warningCounts{total: len(warnings)}}, true))
	} else {
		a.printf("%s", one.text)
	}
	return nil
}

// asUsage gives a refused flag the exit code of bad usage.
func asUsage(err error) error {
	if httpapi.Public(err).Status == http.StatusBadRequest {
		return usageError{err}
	}
	return err
}

// signRequests restores the web roots, and returns what signs.
func (a *app) signRequests(ctx context.Context, n *node.Node, showRecords bool) answerFunc {
	broken := a.restoreWebroots(ctx, n)
	return func(ctx context.Context, requests []signer.Request) []answer {
		var outcomes []registry.Outcome
		err := broken.checkAll(requests)
		if err == nil {
			outcomes, err = n.Signer.Sign(ctx, nil, requests)
		}
		if err != nil {
			return slices.Repeat([]answer{{err: err}}, len(requests))
		}

		answers := make([]answer, len(requests))
		for i, outcome := range outcomes {
			if outcome.Err != nil {
				answers[i].err = outcome.Err
				continue
			}
			text := outcome.Record.Claim
			if showRecords {
				text = outcome.Record.AppendJSON(nil)
			}
			known := outcome.Fate != registry.Stored
			answers[i] = answer{text: string(text), known: known, warnings: outcome.Record.Warnings}
		}
		return answers
	}
}

// signFiles ends with the counts, whatever ends it.
func (a *app) signFiles(ctx context.Context, n *node.Node, f signFlags, paths []string) error {
	run := fileRun{app: a, noun: "event", options: f.options, defaults: f.request}
	dry := newDryRun(n.Signer)
	if f.dryRun {
		run.answer = dry.answer
		run.oneAtATime = true
		run.progress = terminal.NewProgress(a.stderr, "events")
	} else {
		run.answer = a.signRequests(ctx, n, f.records)
		run.progress = a.progress("events")
	}

	err := run.files(ctx, paths)
	if _, misused := errors.AsType[usageError](err); misused { // nothing was read
		return err
	}
	if dry.full {
		a.sayf("note: only the first %d events were compared with later ones", maxRemembered)
	}
	defer a.sayf("%s", signSummary(&run, f.dryRun))
	switch _, misconfigured := errors.AsType[*config.Error](err); {
	case misconfigured: // it has an exit code of its own
		return err
	case errors.Is(err, context.Canceled):
		a.sayf("mir-keyd: interrupted")
	case err != nil:
		for line := range strings.Lines(err.Error()) {
			a.sayf("mir-keyd: %s", strings.TrimSpace(line))
		}
	}
	return failIf(err != nil || run.refused > 0)
}

func signSummary(run *fileRun, dryRun bool) string {
	format := "%d signed, %d known, %d refused"
	if dryRun {
		format = "dry run: %d would be signed, %d known, %d refused"
	}
	summary := fmt.Sprintf(format, run.fresh, run.known, run.refused)
	if run.warnings.total > 0 {
		summary += "; " + count(run.warnings.total, "warning")
	}
	return summary
}
